"""Forms the day's clusters, as a deal that trades nothing: its notice says who is with whom."""

from collections.abc import Sequence

import numpy as np

from wattmesh_orchestrator.rule import Rule, require
from wattmesh_protocol.orders import SLOT, TRADE_COLUMNS, WH, empty, table
from wattmesh_protocol.units import Ints

_NET, _CAPACITY = 3, 4


def profile_for(net_wh: Ints, capacity_wh: int) -> Ints:
    """Orders for no energy, which carry a member's forecast and the size of its battery."""
    return table(np.arange(len(net_wh)), 0, 0, net_wh, capacity_wh)


def form_clusters(net_wh: Ints, capacity_wh: Ints, size: int) -> Ints:
    """Each member's cluster, from its row of expected need. Clusters differ in size by one at most.

    Those with the most to give each start a cluster. The clusters then take turns, back and forth, to pick
    the member who adds most to the energy that they can share.
    """
    count = -(-len(net_wh) // size)
    lacking_wh, spare_wh = np.maximum(net_wh, 0), np.maximum(-net_wh, 0)
    cluster = np.full(len(net_wh), -1, np.int64)
    cluster[np.argsort(-spare_wh.sum(axis=1) - capacity_wh, kind="stable")[:count]] = np.arange(count)
    for turn in range(len(net_wh) - count):
        lap, place = divmod(turn, count)
        picker = place if lap % 2 else count - 1 - place
        mates, free = cluster == picker, np.flatnonzero(cluster < 0)
        lacks, spares = (side[mates].sum(axis=0) + side[free] for side in (lacking_wh, spare_wh))
        covered_wh = np.minimum(lacks, spares).sum(axis=1)
        left_wh = np.minimum(lacks.sum(axis=1), spares.sum(axis=1)) - covered_wh
        stored_wh = np.minimum(left_wh, capacity_wh[mates].sum() + capacity_wh[free])
        cluster[free[(covered_wh + stored_wh).argmax()]] = picker
    return cluster


class ClusteringRule(Rule):
    market = "storage"
    delivers = False
    is_ahead = True
    binds = False
    call_columns = offer_columns = 5
    notice_columns = 2

    def __init__(self, size: int) -> None:
        self._size = size

    def check_call(self, call: Ints) -> None:
        in_order = len(call) and np.array_equal(call[:, SLOT], np.arange(len(call)))
        require(in_order and not call[:, WH].any() and call[0, _CAPACITY] >= 0, "not a profile")

    def check_offer(self, call: Ints, offer: Ints) -> None:
        require(len(offer) == len(call), "a profile for other slots than the call's")
        self.check_call(offer)

    def decide(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        return empty(TRADE_COLUMNS)

    def notice(self, call: Ints, offers: Sequence[Ints]) -> Ints:
        profiles = np.array([call, *offers])
        cluster = form_clusters(profiles[:, :, _NET], profiles[:, 0, _CAPACITY], self._size)
        return table(np.arange(len(cluster)), cluster)

    def check_fills(self, call: Ints, offer: Ints, fills: Ints) -> None:
        require(not len(fills), "a trade in a deal that only forms clusters")
