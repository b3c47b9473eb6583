"""Bidders that learn: a community's auctions as a PettingZoo environment. It needs the extra `learning`."""

from collections.abc import Sequence
from datetime import date
from importlib.util import find_spec
from typing import TYPE_CHECKING

from wattmesh._api.community import Community
from wattmesh_protocol.errors import InputError, missing_extra, users_input

if TYPE_CHECKING:
    from wattmesh._learning.environment import AuctionEnv

__all__ = ["parallel_env"]


@users_input()
def parallel_env(
    community: Community,
    start: date | str | None = None,
    days: int | None = None,
    *,
    agents: Sequence[str] | None = None,
) -> "AuctionEnv":
    """Make an environment in which members set their own prices and quantities in the auction.

    A step is a trading day, played by the nodes' own roles and rules. An action of zeros bids as the member
    does by itself, so zeros throughout give the bills of `Community.simulate`.

    Parameters
    ----------
    community : Community
        It must hold an auction on each day. Later changes to it do not reach the environment.
    start : date or str, optional
        The first day. By default, the first for which all members have readings.
    days : int, optional
        The steps of an episode. By default, as many as the readings allow.
    agents : list of str, optional
        The members that learn, by default all neighbours. The others bid as usual.

    Returns
    -------
    pettingzoo.ParallelEnv
        An observation is a dict of arrays, in kWh and in currency per kWh. An action has the rows buy,
        limit, opening, sell, floor and ask, and a column for each slot of the clock's 24 hours, from -1 to 1.
        A reward is the member's saving, in currency, on the days that closed during the step. A day closes
        only after the next day's auction, so its reward comes a step late.

    Notes
    -----
    An action holds in all auctions for its day, and values beyond its range are cut to it. An agent that is
    left out of a step bids as usual. Bids for load that a car or a planned battery could move keep their own
    limits. From -1 to 1, the rows run:

    buy, sell
        From no energy to twice what the member expects to lack, or to have spare.
    limit, floor
        From its export price to its import price less the network fee.
    opening
        From the seller's floor, as at 0, to its own limit.
    ask
        From its own floor to its import price less the network fee, as at 0.

    An observation is taken as the day's first auction begins. All entries but the last are by slot:

    lacking_kwh, spare_kwh, limit, floor, worth_buying, worth_selling
        For the coming day, as in `Community.set_strategy`.
    last_won_kwh, last_price
        The contracts won so far for the day of the last action, and their mean price. Sales are negative.
    closed_net_kwh, closed_traded_kwh
        For the last day that has closed: load less generation, and what the auction delivered.
    weekday
        Seven values from Monday, with 1 for the coming day.

    An hour that occurs twice takes the same action both times, and one that is skipped shows zeros. A member
    that has not joined yet, or has left, stays an agent whose actions do nothing. With a week-ahead auction,
    rewards come a week later. `infos[agent]` has savings, which is the reward by date, the coming day, and
    the bill and unmetered_slots so far. `reset(seed=...)` breaks ties as `simulate(seed=...)` does. Days
    whose readings have corrections are refused.

    References
    ----------
    Terry et al., "PettingZoo: Gym for Multi-Agent Reinforcement Learning", NeurIPS 2021.
    """
    if not find_spec("pettingzoo"):
        raise missing_extra("`wattmesh.learning`", "learning")
    from wattmesh._learning.environment import AuctionEnv

    if not isinstance(community, Community):
        raise InputError(
            f"community is {community!r}. Pass a wattmesh.Community, such as Community.load(DIR)."
        )
    period = community._period(start, days)
    return AuctionEnv(community._charter, community._street.nodes, period, agents)
