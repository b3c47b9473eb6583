"""One day, as a member's entries tell it."""

from hashlib import blake2b

import pytest

from tests.node.ledger.support import (
    BATTERY,
    EXPORT,
    IMPORT,
    MIDWAY,
    MON,
    RULES,
    TINY_BATTERY,
    TUE,
    WH,
    Deal,
    Line,
    auction,
    cells,
    closed,
    forecast,
    nonzero,
    reading,
    refused,
    sale,
    write_ledger,
)
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.profiles import Profile
from wattmesh_node.ledger.records import Charge, Closing, Gap
from wattmesh_node.ledger.store import LedgerReader
from wattmesh_protocol.messages import Signed


def day_of(path, lines, owner="bob", known=None):
    with LedgerReader(write_ledger(path, owner, lines)) as ledger:
        return DayRecord(owner, RULES).read(ledger, known, day=str(MON))


def test_each_kind_of_entry_has_its_place(path):
    plan = reading({1: 10})._replace(kind="plan")
    lines = [plan, forecast({2: 20}), forecast({3: 30}, stage="intraday-9"), reading({4: 40})]
    day = day_of(path, [*lines, Line(MON, "charge", Charge(7)), closed(5, 6), reading({5: 50}, day=TUE)])
    expected = {stage: nonzero(profile.net_wh) for stage, profile in day.forecasts.items()}
    assert expected == {"day-ahead": {2: 20}, "intraday-9": {3: 30}}
    assert (nonzero(day.plan.net_wh), nonzero(day.meter.net_wh)) == ({1: 10}, {4: 40})
    assert (day.level, day.closing) == (7, Closing("5", "6"))


@pytest.mark.parametrize(("owner", "energy_wh"), [("ann", -100), ("bob", 100)])
def test_an_outcome_gives_each_party_its_own_side(path, owner, energy_wh):
    deal = sale()
    day = day_of(path, deal.lines(owner), owner)
    record, position = day.deals[deal.id], day.positions[deal.id]
    assert (record.call.signed, record.offers["bob"].signed) == (deal.call, deal.offers["bob"])
    assert record.outcome == deal.outcome(owner) and not record.disputed and not day.doubts
    assert position.bookings.tolist() == [[12, energy_wh, MIDWAY]] and not position.reserved
    assert (position.deal, position.parties) == (deal.id, ("ann", "bob"))
    assert day.callers == {deal.id.step: {"ann"}}


def test_a_notice_reaches_the_position(path):
    deal = Deal("cooperative", {"ann": [], "bob": []}, notice=[range(8)])
    assert day_of(path, deal.lines("bob")).positions[deal.id].notice.tolist() == [list(range(8))]


def test_a_deal_is_in_doubt_from_the_members_own_orders_until_its_outcome(path):
    answered, heard = sale(), sale(seller="cat")
    day = day_of(path, [*answered.undecided("bob"), heard.line("call", heard.call)])
    assert day.doubts == {answered.id: None} and list(day.positions) == [answered.id]
    assert day.positions[answered.id].committed.tolist() == [[12, 100, MIDWAY]]
    assert day.callers == {answered.id.step: {"ann", "cat"}}


@pytest.mark.parametrize(("held", "bought_wh"), [(Deal.undecided, {}), (Deal.lines, {12: 100})])
def test_a_dispute_ends_the_doubt_and_books_nothing(path, held, bought_wh):
    deal, refusal = sale(), sale(200).outcome("bob")
    day = day_of(path, [reading({}), *held(deal, "bob"), deal.line("dispute", refusal)])
    assert day.deals[deal.id].disputed == refusal and not day.doubts
    assert nonzero(day.bought_wh()) == bought_wh


def test_an_outcome_after_a_dispute_is_booked_and_the_evidence_stays(path):
    *undecided, outcome = (deal := sale()).lines("bob")
    day = day_of(path, [*undecided, deal.line("dispute", sale(200).outcome("bob")), outcome])
    assert day.deals[deal.id].disputed and day.positions[deal.id].bookings.tolist() == [[12, 100, MIDWAY]]


def test_a_call_is_known_by_the_hash_of_what_was_signed(path):
    call = day_of(path, (deal := sale()).lines("bob")).deals[deal.id].call
    assert [call.digest, call.digest] == [blake2b(deal.call.content, digest_size=32).digest()] * 2


def test_ledgers_share_the_statements_that_they_both_hold(tmp_path):
    deal, known = sale(), {}
    ann, bob = (day_of(tmp_path / name, deal.lines(name), name, known) for name in ("ann", "bob"))
    assert ann.deals[deal.id].call is bob.deals[deal.id].call and len(known) == 2


DEAL = sale()
CALL, OFFER, OUTCOME = DEAL.lines("bob")


def with_fills(attachment):
    return OUTCOME._replace(record=Signed(OUTCOME.record.content, b"", attachment))


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        ([CALL, CALL], "a second call"),
        ([CALL, OFFER, OFFER], "a second offer"),
        ([CALL, OFFER, OUTCOME, OUTCOME], "a second outcome"),
        ([OUTCOME._replace(kind="call")], "it holds no orders"),
        ([CALL, OFFER._replace(kind="outcome")], "it holds no outcome"),
        ([CALL, OFFER._replace(kind="dispute")], "it holds no outcome"),
        ([Line(MON, "gap", Gap(MON), CALL.deal)], "it does not belong to a day"),
        ([CALL._replace(record=b"\xc1")], "it cannot be decoded: ..."),
        ([Line(MON, "reading", Profile("", b"odd"), CALL.deal)], "3 bytes are no table of 4 columns"),
        ([CALL, OFFER, with_fills(b"odd")], "3 bytes are no table of 4 columns"),
        pytest.param([CALL, OFFER, with_fills(cells([1, 0, 9, 9]))], "...", id="a fill of no order"),
        pytest.param([OFFER], "...", id="an offer with no call"),
        pytest.param([CALL, OUTCOME], "...", id="an outcome with no offer"),
        pytest.param([OUTCOME._replace(kind="dispute")], "...", id="a dispute with no call"),
        pytest.param(sale(stage="raffle").lines("bob")[:1], "'raffle'", id="no such stage"),
    ],
)
def test_an_entry_that_does_not_fit_is_named(path, lines, fault):
    entry = f"entry {1 + len(lines)} ({lines[-1].kind} {lines[-1].deal})"
    with refused(f"{path}: {entry} does not fit the entries before it: {fault}"):
        day_of(path, lines)


def test_contracts_are_promises_ahead_and_deliveries_move_energy(path):
    deals = [auction(), Deal("association", {"bob": []}), Deal("estimate", {"bob": []}), sale()]
    day = day_of(path, [line for deal in deals for line in deal.lines("bob")])

    def stages(positions):
        return [position.deal.step.stage for position in positions]

    assert stages(day.contracts()) == ["day-ahead", "association"]
    assert stages(day.contracts("auction")) == ["day-ahead"]
    assert stages(day.deliveries()) == ["pool"]
    assert stages(day.in_stage("estimate")) == ["estimate"]


def test_a_day_with_no_reading_has_no_books(path):
    day = day_of(path, sale().lines("bob"))
    assert not day.can_settle
    with refused("the day has not been metered", LookupError):
        day.books(0)


def test_what_is_delivered_or_reserved_is_not_there_to_trade_again(path):
    deals = [*sale(100).lines("bob"), *sale(30, seller="cat").undecided("bob"), *auction(7).undecided("bob")]
    day = day_of(path, [reading({12: 500, 13: -200}), *deals])
    assert [nonzero(side) for side in day.unsettled_wh()] == [{12: 370}, {13: 200}]


@pytest.mark.parametrize(
    ("level_wh", "lacking_wh", "spare_wh"),
    [(None, {}, {}), (0, {12: 400}, {13: 200}), (150, {12: 250}, {13: 200}), (900, {}, {13: 700})],
)
def test_the_battery_comes_before_the_market_and_must_be_known(path, level_wh, lacking_wh, spare_wh):
    charge = [] if level_wh is None else [Line(MON, "charge", Charge(level_wh * WH))]
    day = day_of(path, [reading({12: 500, 13: -1200}, battery=BATTERY), *charge, *sale(100).lines("bob")])
    assert day.can_settle == bool(charge)
    assert [nonzero(side) for side in day.unsettled_wh()] == [lacking_wh, spare_wh]


def test_the_closing_holds_the_bill_with_its_fee_and_the_bill_alone(path):
    day = day_of(path, [reading({12: 500, 13: -200}), *sale(100).lines("bob")])
    bill, alone = 100 * (MIDWAY + 7) + 400 * IMPORT - 200 * EXPORT, 500 * IMPORT - 200 * EXPORT
    assert day.closing_for(day.books(7)) == Closing(str(bill), str(alone), 0, 0)


@pytest.mark.parametrize(("level_wh", "imported_wh", "left_wh"), [(0, 400, 0), (300, 100, 0), (450, 0, 50)])
def test_the_closing_follows_the_battery_as_it_is_and_as_it_would_be_alone(
    path, level_wh, imported_wh, left_wh
):
    meter = reading({12: 500}, battery=BATTERY, alone_wh=520)
    day = day_of(path, [meter, Line(MON, "charge", Charge(level_wh * WH)), *sale(100).lines("bob")])
    bill = 100 * MIDWAY + imported_wh * IMPORT
    assert day.closing_for(day.books(0)) == Closing(str(bill), "0", left_wh * WH, 20 * WH)


def test_an_empty_battery_stays_empty_to_the_last_millionth(path):
    day = day_of(path, [reading({}, battery=BATTERY), Line(MON, "charge", Charge(0))])
    assert day.closing_for(day.books(0)) == Closing("0", "0", 0, 0)


def test_an_empty_battery_has_room_to_the_last_millionth(path):
    day = day_of(path, [reading({12: -10}, battery=TINY_BATTERY), Line(MON, "charge", Charge(0))])
    assert nonzero(day.unsettled_wh()[1]) == {12: 6}
    assert day.closing_for(day.books(0)).bill == str(-6 * EXPORT)
