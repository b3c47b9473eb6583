"""What a member has ordered, won and reserved."""

import numpy as np

from tests.node.ledger.support import position, reserved, rows
from wattmesh_orchestrator.accounts.positions import PeerBookings, committed, delivered_wh, free_wh


def test_orders_count_in_whole_until_their_fills_are_known():
    held = reserved((1, 100, 50, 45, 0), (2, 30, 60, 55, 0), stage="day-ahead")
    assert held.committed.tolist() == [[1, 100, 50], [2, 30, 60]]
    held.fill(("ann", "bob", "cat"), rows((1, 2, 10, 58)), rows((1, 7)))
    assert held.committed.tolist() == [[2, 10, 58]] and held.counterparties.tolist() == [2]
    assert (held.parties, held.notice.tolist()) == (
        ("ann", "bob", "cat"),
        [[1, 7]],
    ) and held.reserved is False


def test_an_outcome_with_no_fills_frees_the_orders():
    held = reserved((1, 100, 50))
    held.fill(("ann", "bob"), np.empty((0, 4), np.int64), np.empty((0, 1), np.int64))
    assert committed([held]).shape == committed([]).shape == (0, 3)


def test_each_side_of_a_slot_is_used_up_by_its_own_orders_and_never_overdrawn():
    net_wh = np.array([100, -100, 100, -100, 5, -5, 0, 9, -9])
    held = [
        reserved((0, 30, 1), (1, -30, 1), (2, -30, 1), (3, 30, 1), (4, 6, 1), (5, -6, 1)),
        position(("ann", 0, 1, 1), ("ann", 1, -1, 1)),
    ]
    lacking_wh, spare_wh = free_wh(net_wh, held)
    assert lacking_wh.tolist() == [69, 0, 100, 0, 0, 0, 0, 9, 0]
    assert spare_wh.tolist() == [0, 69, 0, 100, 0, 0, 0, 0, 9]
    assert lacking_wh.dtype == spare_wh.dtype == np.int64


def test_only_fills_of_deals_that_deliver_move_energy():
    contract = position(("ann", 0, 999, 1), stage="day-ahead")
    held = [position(("ann", 0, 10, 1), ("cat", 2, -5, 1)), position(("cat", 0, -3, 1)), reserved((1, 99, 1))]
    assert delivered_wh([*held, contract], 4).tolist() == [7, 0, -5, 0]
    nothing = delivered_wh([contract], 4)
    assert nothing.tolist() == [0] * 4 and nothing.dtype == np.int64


def by_peer(traded, sign):
    return {peer: table.tolist() for peer, table in traded.by_peer(sign).items()}


def test_trades_are_gathered_by_counterparty_across_deals():
    first = position(("dan", 0, 10, 11), ("ann", 1, -1, 21))
    second = position(("ann", 2, 1, 31), ("cat", 3, -40, 41), ("dan", 4, 50, 51))
    traded = PeerBookings.of([first, reserved((5, 60, 61)), second])
    assert traded.peers == ["ann", "cat", "dan"] and traded.peer.tolist() == [2, 0, 0, 1, 2]
    assert by_peer(traded, 1) == {"ann": [[2, 1, 31]], "dan": [[0, 10, 11], [4, 50, 51]]}
    assert by_peer(traded, -1) == {"ann": [[1, 1, 21]], "cat": [[3, 40, 41]]}


def test_a_peers_trades_keep_their_order():
    traded = PeerBookings.of([position(*((("ann", "cat")[slot % 2], slot, 1, 1) for slot in range(96)))])
    assert traded.by_peer(1)["cat"][:, 0].tolist() == list(range(1, 96, 2))


def test_no_trades_have_no_peers():
    nothing = PeerBookings.of([reserved((5, 60, 61))])
    assert (nothing.peers, nothing.bookings.shape, nothing.peer.shape) == ([], (0, 3), (0,))
    assert by_peer(nothing, 1) == by_peer(PeerBookings.of([position(("ann", 0, 1, 1))]), -1) == {}
