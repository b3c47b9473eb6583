"""Whether a member's cluster may steer its battery, in the books and in the control loop alike."""

from datetime import date, timedelta

from wattmesh_node.books.home_model import HomeModel

_RUN_IN = timedelta(7)
"""In so long a battery runs full or empty, and then holds what it would alone."""


def lends_battery(home: HomeModel, day: date) -> bool:
    """Not one that takes no watts, and none under a peak charge.

    To charge from mates would add to the draw, and what it sells may be missed.
    """
    site = home.site_meter.site
    if site.battery and site.battery.takes_modes:
        return False
    has_peak = home.charges_on(day).peak or site.charges_on(day + _RUN_IN).peak
    return site.shares_battery or not (site.plans_battery or has_peak)
