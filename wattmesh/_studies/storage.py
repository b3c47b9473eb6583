"""Figure 4 of Siozios and Siskos, and the measured street against an optimum with perfect foresight."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

from wattmesh._results.totals import Totals
from wattmesh._studies import trials
from wattmesh._studies.buildings import ASSUMPTIONS
from wattmesh._studies.study import Chart, Figure, Study, StudyOptions
from wattmesh._studies.trials import GRID_BATTERY_WH, Trial, cost_alone, cost_of, periods_for
from wattmesh_protocol.defaults import DEFAULTS
from wattmesh_protocol.slots import Period
from wattmesh_protocol.units import AMOUNT_SCALE

_HOME_BATTERY_WH = 10_000
_SHARE, _MONEY = "Saving (% of what members alone pay to import)", "Saving against each home alone (EUR)"
_SEASONS = (date(2016, 10, 3), date(2017, 1, 2), date(2017, 4, 3), date(2017, 7, 3))


def run(options: StudyOptions) -> Study:
    periods, label = periods_for(options, days=2)
    sizes = range(2, 11) if options.full else (2, 3, 5, 7, 10)
    grids = Trial(periods, options.seed, markets=("storage",), battery_wh=GRID_BATTERY_WH)
    by_size = {size: replace(grids, cluster_size=size) for size in sizes}
    weeks = tuple(Period(first, 28 if options.full else 7) for first in _SEASONS)
    street = Trial(weeks, options.seed, on_street=True, markets=DEFAULTS.markets, battery_wh=_HOME_BATTERY_WH)
    no_clusters = replace(street, markets=tuple(market for market in street.markets if market != "storage"))
    played = trials.play_all(options, [street, no_clusters, *by_size.values()])

    alone = sum(part.imports_alone for part in played[by_size[2]])
    gains = {size: 100 * _saving(played[trial]) / alone for size, trial in by_size.items()}
    best = cost_alone(played[street]) - trials.optimum_of(street)
    savings = {
        "no clusters": _saving(played[no_clusters]),
        "clusters": _saving(played[street]),
        "optimum": best,
    }
    money = {name: amount / AMOUNT_SCALE for name, amount in savings.items()}
    trend = "Published: the gain grows from 2 to 10, and levels off past 5."
    return Study(
        "Storage clusters (Siozios and Siskos)",
        [
            label,
            *ASSUMPTIONS,
            f"Each micro-grid has a battery of {GRID_BATTERY_WH // 1000} kWh, and trades in its cluster "
            "alone. Its bill alone includes that battery. Energy left in a battery counts at the export "
            "price.",
            f"The street is the demo's twelve homes with the default markets, over {weeks[0].days} days in "
            f"each season. Its six producers have {_HOME_BATTERY_WH // 1000} kWh each. The optimum is one "
            "linear programme for all twelve, with perfect foresight and no cost for wear.",
            "All batteries are modelled, and the network fee is zero. Six of the street's homes had their "
            "panels left out.",
        ],
        [
            *(Figure(f"Saving with clusters of {size} (%)", None, gain) for size, gain in gains.items()),
            Figure("Gain per member from 2 to 5 (points)", None, (gains[5] - gains[2]) / 3, trend),
            Figure("Gain per member from 5 to 10 (points)", None, (gains[10] - gains[5]) / 5, trend),
            *(Figure(f"Street: saving, {name} (EUR)", None, amount) for name, amount in money.items()),
            Figure("Street: saving as a share of the optimum (%)", None, 100 * savings["clusters"] / best),
            Chart("cluster-size", "Larger clusters gain more", "Members in a cluster", _SHARE, _line(gains)),
            Chart("street-storage", "The measured street with batteries", "", _MONEY, _line(money)),
        ],
    )


def _line(values: Mapping[Any, float]) -> dict[str, tuple[list[Any], list[float]]]:
    return {"measured": (list(values), list(values.values()))}


def _saving(parts: Sequence[Totals]) -> int:
    return cost_alone(parts) - cost_of(parts)
