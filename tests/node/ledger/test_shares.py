"""A member's sums on record, and the one share that it books of them."""

from hashlib import blake2b

import numpy as np
import pytest
from nacl.bindings import randombytes_buf_deterministic

from tests.node.ledger.days import Sum, read_day, reopened, take
from tests.node.ledger.support import (
    MIDWAY,
    MON,
    RULES,
    cells,
    closed,
    flows,
    journal_of,
    reading,
    refused,
    rows,
    sale,
)
from wattmesh_node.ledger.records import Masks, Salt, Tally
from wattmesh_node.ledger.store import LedgerError
from wattmesh_node.ledger.sums import seal, totals_in, unseal
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Basis, Roll

FIRST = Sum((100, 0), (400, 200))
"""Half of all demand is met, so bob gets 50 Wh."""
FAILED = Sum((100, 0))
RETRY = Sum((100, 0), (100, 30), wave=2, unless=[FIRST])
APART = Sum((100, 0), (100, 90), wave=3)
CHANGE = Sum((300, 0), (600, 200), stage="pool+2", earlier=[FIRST])
WITHOUT_BOB = Sum((300, 0), (400, 100), stage="pool+2", earlier=[FIRST], rounds=0)
LAST = Sum((80, 0), (400, 400), stage="pool+3", earlier=[FIRST, CHANGE])


def booked_wh(day):
    return {deal: held.bookings[:, 1].tolist() for deal, held in day.positions.items() if len(held.bookings)}


def test_sealed_orders_are_a_salted_hash_and_then_the_orders_under_a_stream_of_their_own():
    def hashed(content):
        return blake2b(content, digest_size=32).digest()

    def by_hand(packed):
        commitment = hashed(salt + packed)
        stream = randombytes_buf_deterministic(len(packed), hashed(b"stream" + salt + commitment))
        return commitment + bytes(own ^ key for own, key in zip(packed, stream, strict=True))

    orders, salt = [[3, 100, 7], [99, -5, 9]], b"s" * 32
    sealed = by_hand(bytes([3, 99]) + cells([100, 7, -5, 9]))
    assert seal(rows(*orders), salt) == sealed and unseal(sealed, salt, RULES["pool"]).tolist() == orders
    with refused("sealed bytes that are no table of orders", PeerError):
        unseal(by_hand(bytes(10)), salt, RULES["pool"])
    for changed, key in (sealed, b"t" * 32), (sealed[:-1] + bytes([sealed[-1] ^ 1]), salt):
        with refused("other orders than it has committed itself to", PeerError):
            unseal(changed, key, RULES["pool"])


def test_a_total_has_the_shape_of_an_addend_and_at_most_48_bits():
    def totals(*values):
        return totals_in([bytes(16), np.array(values, "<i8").tobytes()], np.zeros((2, 1)))

    assert totals(2**48, -(2**48))[1].tolist() == [[2**48], [-(2**48)]]
    for values in (2**48 + 1, 0), (0, -(2**48) - 1):
        with refused("a total out of range", PeerError):
            totals(*values)
    with refused("totals of the wrong size", PeerError):
        totals(1, 2, 3)


@pytest.mark.parametrize("convener", ["ann", "bob"])
def test_a_share_is_booked_with_the_pool_as_soon_as_the_outcome_comes_and_again_from_disk(path, convener):
    deal = Sum((100, 0), (400, 200), convener=convener)
    with journal_of(path) as journal:
        take(journal, reading({0: 100}), *deal.undecided)
        day = journal.day(MON)
        assert day.positions[deal.id].committed.tolist() == deal.orders.tolist() and not day.summed
        assert day.share("pool") is None
        take(journal, deal.lines[-1])
        journal.commit()
        for told in day, journal.read(MON):
            held = told.positions[deal.id]
            assert flows(told.books(0))["retail", "pool", 0] == (50, 50 * MIDWAY)
            assert held.parties == (*deal.message.parties, "pool") and not held.reserved and held.is_summed
            assert not len(held.notice) and told.deals[deal.id].own_orders.tolist() == deal.orders.tolist()
            assert (told.share("pool").total.tolist(), told.share("storage")) == ([400, 200, 0], None)
            assert (told.summed, told.doubts, told.lacks_share) == ({"pool"}, {}, False)
        assert journal.read(MON, deal=str(deal.id)).share("pool") is None


@pytest.mark.parametrize(
    ("rounds", "last", "expected_wh"), [(2, (50, 50), [20, -30]), (1, (130, 100), [77, -80])]
)
def test_a_share_rests_on_the_last_round_that_the_member_had_a_part_in(tmp_path, rounds, last, expected_wh):
    # The others lack 30 Wh and have 20 spare, and in the second round bob cuts its orders to that.
    deal = Sum((100, 80), (130, 100), last, rounds=rounds)
    assert booked_wh(read_day(tmp_path, *deal.lines)) == {deal.id: expected_wh}


@pytest.mark.parametrize(
    ("lines", "expected_wh"),
    [
        (FAILED.lines, {}),
        (Sum((100, 0), (400, 200), rounds=0).lines, {}),
        (FIRST.lines + CHANGE.undecided, {FIRST.id: [50]}),
        (FIRST.lines + CHANGE.lines, {CHANGE.id: [100]}),
        (FIRST.lines + WITHOUT_BOB.lines, {FIRST.id: [25]}),
        (FIRST.lines + WITHOUT_BOB.heard_of, {FIRST.id: [25]}),
        (FIRST.lines + Sum((9, 0), stage="pool+2", earlier=[FIRST]).lines, {FIRST.id: [50]}),
        (FIRST.lines + LAST.lines + CHANGE.lines, {LAST.id: [80]}),
        (FIRST.lines + Sum((0, 0), (9, 9), stage="pool+2", earlier=[APART]).heard_of, {FIRST.id: [50]}),
        (CHANGE.lines + Sum((0, 0), (9, 9), stage="pool+3", earlier=[FIRST], rounds=0).heard_of, {}),
        (FIRST.undecided + RETRY.lines, {RETRY.id: [30]}),
        (FAILED.lines + RETRY.lines, {RETRY.id: [30]}),
        (RETRY.lines + FIRST.lines, {FIRST.id: [50]}),
    ],
    ids=[
        *("failed", "dropped out", "a change in doubt", "changed", "dropped out of the change", "away"),
        *(
            "a failed change",
            "the longest chain",
            "another chain",
            "outvoted",
            "retried",
            "after a failure",
            "void",
        ),
    ],
)
def test_one_set_of_orders_is_booked_by_the_newest_total(path, lines, expected_wh):
    with journal_of(path) as journal:
        take(journal, *lines)
        journal.commit()
        assert booked_wh(journal.day(MON)) == booked_wh(journal.read(MON)) == expected_wh


def test_a_failed_sum_frees_the_orders_for_the_next_turn(tmp_path):
    day = read_day(tmp_path, *FAILED.lines)
    held = day.positions[FAILED.id]
    assert (held.reserved, held.parties, held.share, day.summed, day.doubts) == (False, (), None, set(), {})


def test_a_convener_that_only_adds_up_for_others_books_nothing(tmp_path):
    call, offer, _, outcome = FIRST.lines
    assert read_day(tmp_path, call, offer).positions[FIRST.id].orders.shape == (0, 3)
    day = read_day(tmp_path, call, offer, outcome)
    assert (booked_wh(day), day.doubts, day.positions[FIRST.id].reserved) == ({}, {}, False)


def test_each_closing_is_shown_with_the_share_that_it_had(tmp_path):
    seen, lines = [], [*FIRST.lines, closed(1, 1), reopened(), *CHANGE.lines, closed(2, 2), *LAST.heard_of]
    read_day(tmp_path, *lines, on_closing=lambda day: seen.append(booked_wh(day)))
    assert seen == [{FIRST.id: [50]}, {CHANGE.id: [100]}]


def test_a_change_that_is_left_out_gives_way_to_the_total_before_it(tmp_path):
    day = read_day(tmp_path, *FIRST.lines, *CHANGE.lines)
    day.sums["pool"].leave_out(CHANGE.id)
    assert booked_wh(day) == {FIRST.id: [50]} and day.positions[CHANGE.id].parties == ()
    assert day.sums["pool"].counted_in(CHANGE.basis.chain).basis == FIRST.basis


@pytest.mark.parametrize(
    ("lines", "lost"),
    [
        (FIRST.heard_of, [FIRST.id]),
        (FIRST.lines + FIRST.heard_of + CHANGE.heard_of, [CHANGE.id]),
        (FIRST.lines + WITHOUT_BOB.heard_of, []),
    ],
)
def test_orders_are_lost_where_a_total_counts_the_member_and_its_ledger_lacks_them(tmp_path, lines, lost):
    day = read_day(tmp_path, reading({}), *lines)
    assert (day.sums["pool"].lost, day.lacks_share, day.keeps_its_orders) == (lost, bool(lost), bool(lost))


@pytest.mark.parametrize(
    ("lines", "earlier", "unless"),
    [
        (FAILED.lines, [], []),
        (FIRST.undecided + CHANGE.undecided, [], [FIRST]),
        (FIRST.lines + CHANGE.lines, [FIRST, CHANGE], []),
        (FIRST.undecided + RETRY.lines, [RETRY], [FIRST]),
    ],
)
def test_a_new_sum_builds_on_the_newest_total_and_names_first_sums_in_doubt(tmp_path, lines, earlier, unless):
    basis = read_day(tmp_path, *lines).sums["pool"].basis_for(LAST.id)
    assert basis == Basis(LAST.id, tuple(own.id for own in earlier), tuple(own.id for own in unless))


@pytest.mark.parametrize(
    ("lines", "open_to"),
    [
        ([], [APART, CHANGE, LAST]),
        (FIRST.undecided, [RETRY]),
        (FAILED.lines, [RETRY, APART, CHANGE, LAST]),
        (Sum((100, 0), (400, 200), rounds=0).lines, [APART, CHANGE, LAST]),
        (FIRST.lines, [CHANGE, LAST]),
        (FIRST.lines + CHANGE.undecided, [CHANGE]),
        (FIRST.lines + CHANGE.lines, [LAST]),
        (RETRY.lines + FIRST.lines, [CHANGE, LAST]),
        (APART.lines, []),
    ],
    ids=["new", "in doubt", "failed", "dropped out", "counted", "unsure", "changed", "void", "apart"],
)
def test_a_member_is_never_in_two_totals_that_can_both_count(tmp_path, lines, open_to):
    sums = read_day(tmp_path, *lines).sums_in("pool")
    assert [own for own in (RETRY, APART, CHANGE, LAST) if sums.may_join(own.basis)] == open_to


@pytest.mark.parametrize(
    ("lines", "is_behind"),
    [
        (FIRST.lines, False),
        (FIRST.undecided, False),
        ([reopened(), *WITHOUT_BOB.heard_of], False),
        ([*FIRST.undecided, reopened()], True),
        ([*FIRST.lines, reopened()], True),
        (FIRST.lines + CHANGE.lines, False),
        (FIRST.lines + WITHOUT_BOB.heard_of, True),
        (FIRST.lines + WITHOUT_BOB.lines, True),
        (FIRST.lines + Sum((100, 0), stage="pool+2", earlier=[FIRST]).lines, False),
        (FIRST.lines + CHANGE.lines + Sum((9, 0), stage="pool+2", wave=2, earlier=[FIRST]).lines, True),
        (FIRST.lines + CHANGE.lines + Sum((300, 0), stage="pool+3", earlier=[FIRST, CHANGE]).lines, False),
        (FIRST.lines + CHANGE.heard_of, False),
    ],
    ids=[
        *(
            "settled once",
            "in doubt",
            "never in it",
            "no total",
            "reopened",
            "changed",
            "away",
            "dropped out",
        ),
        *("the same orders", "newer orders", "the same again", "lost"),
    ],
)
def test_a_day_is_behind_until_its_total_holds_its_newest_orders(tmp_path, lines, is_behind):
    day = read_day(tmp_path, reading({0: 300}), *lines)
    assert (day.is_behind(), day.is_unfinished()) == (is_behind, is_behind or day.lacks_share)


def test_the_seeds_and_tallies_of_a_sum_are_kept_for_the_audit(tmp_path):
    tallies = [Tally(Roll(FIRST.id, attempt, (), b"", ()), (), b"") for attempt in (0, 1)]
    masks = [Masks(FIRST.id, {"ann": b"a"}), Masks(FIRST.id, {"cat": b"c"})]
    lines = [FIRST.line("tally", own) for own in tallies] + [FIRST.line("masks", own) for own in masks]
    held = read_day(tmp_path, *FIRST.undecided, *lines).deals[FIRST.id]
    assert (held.tallies, held.seeds) == (tuple(tallies), {"ann": b"a", "cat": b"c"})


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        (FIRST.undecided + FIRST.undecided[-1:], "second orders in one sum"),
        ([*FIRST.undecided[:2], FIRST.line("salt", Salt(FIRST.id, b""))], "other orders than"),
        ([*sale().undecided("bob"), FIRST.undecided[-1]], "it opens no sealed orders"),
        (
            [FIRST.undecided[0], *sale().undecided("bob")[1:], FIRST.undecided[-1]],
            "it opens no sealed orders",
        ),
        (Sum((1, 0), stage="delivery").undecided, "a sum in a stage that has none"),
    ],
)
def test_a_salt_opens_the_members_own_orders_once(tmp_path, lines, fault):
    with pytest.raises(LedgerError, match=f"before it: {fault}"):
        read_day(tmp_path, *lines)
