"""What a journal carries from day to day and over a restart: totals, lapses, amendments and lost days."""

from dataclasses import replace
from datetime import date, timedelta

import pytest

from tests.node.ledger.days import Sum, amendment, profile, take
from tests.node.ledger.support import (
    CHARTER,
    FRI,
    IMPORT,
    MIDWAY,
    MON,
    THU,
    TUE,
    WED,
    Line,
    LineAt,
    admission,
    by_slot,
    cells,
    charter_with,
    closed,
    entries_of,
    forecast,
    journal_of,
    metered,
    reading,
    refused,
    rows,
    rules_of,
    sale,
    write_ledger,
)
from wattmesh_node.ledger.history import History, rulebook
from wattmesh_node.ledger.records import Closing, Gap, Idle, Missed, Reopening, Start, Witness, decode_record
from wattmesh_node.ledger.store import LedgerReader
from wattmesh_orchestrator.accounts.monthly import Bills, MonthSoFar
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_protocol.bands import Band
from wattmesh_protocol.directory import Directory, claim_in
from wattmesh_protocol.messages import Resettlement, Step


def written(path, kind):
    return [(entry.day, entry.deal, decode_record(entry)) for entry in entries_of(path, kind=kind)]


def close(journal, day, bill=0, alone=0):
    journal.day(day)
    journal.close(day, Closing(str(bill), str(alone)))
    journal.commit()


def unknown(*slots, day=MON):
    return profile("reading", replace(metered({}), quality=by_slot(dict.fromkeys(slots, 2))), day=day)


def test_unmetered_and_guessed_slots_are_counted_until_a_day_closes_anew_without_them(path):
    def tariff(*slots):
        return profile("forecast", replace(metered({}), quality=by_slot(dict.fromkeys(slots, 1))), "tariff")

    with journal_of(path) as journal:
        take(journal, tariff(22, 23), unknown(1, 2, 3), unknown(4, day=TUE))
        for day in MON, TUE, WED:
            close(journal, day)
    for slots, guessed in ([1, 2], {MON}), ([], set()):
        with journal_of(path) as journal:
            assert journal.guessed_days == guessed
            journal.reopen(MON, 3)
            take(journal, tariff(), unknown(*slots))
            close(journal, MON)
    closings = [own for *_, own in written(path, "closing")]
    counts = [(own.unmetered_slots, own.unbilled_slots, own.guessed_slots) for own in closings]
    assert counts == [(3, 3, 2), (1, 4, 0), (0, 4, 0), (2, 3, 0), (0, 1, 0)]
    assert all(own.awaits_invoice for own in closings)


def test_only_a_days_last_bill_counts_and_a_week_of_savings_is_kept(path):
    with journal_of(path) as journal:
        take(journal, reading({1: 10}))
        journal.day(MON - timedelta(9))
        assert journal.close_books(MON, journal.day(MON).books(0)).bill == str(10 * IMPORT)
        journal.commit()
        for bill in 20, 30:
            journal.reopen(MON, 1)
            close(journal, MON, bill, 100)
        assert (journal.billed, journal.last_closed[1].bill, journal.savings) == (30, "30", {MON: 70})
        close(journal, TUE, 1, 6)
        close(journal, MON + timedelta(7), 2, 9)
        assert journal.savings == {TUE: 5, MON + timedelta(7): 7}
        journal.add_start(0)
    with journal_of(path) as journal:
        assert journal.billed == 30 + 1 + 2
    assert [own.open_from for *_, own in written(path, "closing")][:4] == [MON, MON, MON, TUE]


def test_a_restart_knows_all_bills_and_each_month_that_can_still_be_settled_again(path):
    def peak(day, amount):
        month = {"peak": MonthSoFar(Bills(), Bills(), Bills(amount))}
        return Line(day, "closing", Closing("1", "1", month=month))

    # 180 days before the oldest open day is the last of October.
    october, today = date(2016, 10, 1), date(2017, 4, 29)
    last = Line(today, "closing", Closing("1", "1", billed="500", open_from=today))
    old = [reading({}, october - timedelta(2)), peak(october - timedelta(1), 8)]
    write_ledger(path, "bob", [*old, peak(october, 9), last])
    with journal_of(path) as journal:

        def peaks():
            return [journal.monthly.beside(date(2016, month, 9), "peak").others.paid for month in (9, 10)]

        assert (journal.billed, journal.open_days, peaks()) == (500, {}, [0, 9])
        close(journal, october + timedelta(30 + 360))
        assert peaks() == [0, 9]
        close(journal, october + timedelta(31 + 360))
        assert peaks() == [0, 0]


def test_the_history_of_a_stage_follows_a_day_that_closes_and_is_settled_again(path):
    first = Sum((100, 0), (400, 200))
    with journal_of(path) as journal:

        def bought_wh():
            return [held.bookings[0, 1] for held in journal.history("pool", [MON]) if held.share]

        take(journal, *first.lines)
        assert bought_wh() == [50]
        close(journal, MON)
        assert bought_wh() == [50]
        journal.reopen(MON, 2)
        take(journal, *Sum((300, 0), (600, 200), stage="pool+2", earlier=[first]).lines)
        assert bought_wh() == [100]
        journal.close(MON, Closing("0", "0"))
        assert bought_wh() == [100]


def test_a_changed_total_reopens_its_day_and_is_told_to_others_while_the_day_is_recent(path):
    first, unchanged = Sum((100, 0), (400, 200)), Sum((1, 0), (1, 1), day=TUE)
    change = Sum((0, 0), (400, 100), stage="pool+2", earlier=[first], rounds=0)
    last = Sum((0, 0), (400, 40), stage="pool+3", earlier=[first, change], rounds=0)
    fourth = Sum((0, 0), (400, 4), stage="pool+4", earlier=[first, change, last], rounds=0)
    lines = [*first.lines, closed(0, 0), *unchanged.lines, closed(0, 0, day=TUE)]
    write_ledger(path, "bob", lines, gate=CHARTER.day(THU).start)
    with journal_of(path) as journal:
        assert journal.heads_since(MON) == []
        journal.history("pool", [MON])
        journal.reopen(TUE, 3)
        journal.add_totals(change.id, change.outcome)
        assert journal.day(MON).share("pool").energy_wh.tolist() == [25, 0]
        assert journal.heads_since(MON) == [change.basis.head]
        journal.add_totals(last.id, last.outcome)
        assert journal.heads_since(MON) == [last.basis.head]
        journal.close(MON, Closing("0", "0"))
        assert journal.heads_since(MON) == journal.heads_since(MON) == [last.basis.head]
        journal.commit()
        journal.add_totals(fourth.id, fourth.outcome)
        assert journal.heads_since(MON) == [fourth.basis.head] and journal.reopenings == {MON: 2, TUE: 1}
        journal.commit()
    reopenings = [own for *_, own in written(path, "reopening")]
    assert reopenings[:2] == [Reopening(3, FRI, cuts=True), Reopening(None, THU)] and len(reopenings) == 3
    assert written(path, "totals")[0] == (str(MON), str(change.id), change.outcome)
    with journal_of(path) as journal:
        assert journal.reopenings == {MON: 2, TUE: 1}
        assert journal.heads_since(TUE) == journal.heads_since(MON) == []


@pytest.mark.parametrize("end", ["outcome", "dispute"])
def test_a_lapsed_deal_is_asked_for_after_a_restart_until_its_outcome_comes(path, end):
    deal, other = sale(stage="delivery"), sale(day=TUE)
    witness = Witness("ann", deal.outcome("ann"), cells([(12, 30, MIDWAY)]))
    with journal_of(path) as journal:
        for own in deal, other:
            take(journal, *own.undecided("bob"))
            journal.lapse(own.id)
            close(journal, own.id.step.day)
        assert journal.lapsed == {deal.id: None, other.id: None}
    with journal_of(path) as journal:
        assert list(journal.lapsed) == [deal.id, other.id] and not journal.open_days
        journal.add_witness(deal.id, witness)
        assert journal.day(MON).positions[deal.id].bookings.tolist() == [[12, 30, MIDWAY]]
        close(journal, MON)
        if end == "outcome":
            take(journal, deal.lines("bob")[-1])
            assert journal.day(MON).positions[deal.id].bookings.tolist() == [[12, 100, MIDWAY]]
        else:
            journal.add_dispute(deal.id, deal.outcome("bob"))
        assert list(journal.lapsed) == [other.id]
    assert written(path, "witness") == [(str(MON), str(deal.id), witness)]
    assert [own for _, own, _ in written(path, "lapse")] == [str(deal.id), str(other.id)]


def test_each_partners_last_signed_orders_are_at_hand_also_after_a_restart(path):
    first, second, own = sale(), sale(seller="cat"), sale(seller="bob", buyer="dan", day=TUE)
    expected = {"ann": first.call, "cat": second.call, "bob": own.call, "dan": own.offers["dan"]}
    with journal_of(path) as journal:
        take(journal, *first.undecided("bob"), *second.undecided("bob"), *own.undecided("bob"))
        assert journal.latest_of == expected and list(journal.awaited_outcomes()) == ["ann", "cat"]
        journal.commit()
    with journal_of(path) as journal:
        assert journal.latest_of == expected


@pytest.mark.parametrize(
    ("lines", "last"),
    [
        ([reading({}), forecast({}, WED)], None),
        ([reading({}, TUE)], TUE),
        (sale(day=WED).undecided("bob"), WED),
        ([closed(0, 0, day=WED)], WED),
    ],
    ids=["in time", "metered", "ordered", "closed"],
)
def test_a_day_keeps_its_terms_if_the_member_was_bound_before_the_amendment_came(path, lines, last):
    certificate, days = amendment(TUE, fee=7), (MON, TUE, WED, THU)
    write_ledger(path, "bob", lines)
    missed = [bool(last and TUE <= day <= last) for day in days]
    for is_news in True, False:
        with journal_of(path) as journal:
            assert journal.add_certificate(certificate) is is_news
            journal.commit()
            fees = [journal.charter_on(day).fee for day in days]
            assert fees == [7 * (day >= TUE and not late) for day, late in zip(days, missed, strict=True)]
            assert [not journal.may_sign(Step("pool", day, 1)) for day in days] == missed
            assert journal.may_sign(Step("pool+2", TUE, 1))
    assert written(path, "missed") == [("", "", Missed(claim_in(certificate), last))] * bool(last)


def test_an_open_day_takes_the_rules_of_an_amendment_that_came_in_time(path):
    firm = amendment(TUE, **{"auction.firm": True})
    with journal_of(path, certificates=[amendment(MON, fee=7)]) as journal:
        take(journal, forecast({}), forecast({}, TUE))
        journal.add_certificate(firm)
        assert [journal.rules_on(day)["day-ahead"].delivers for day in (MON, TUE, WED)] == [False, True, True]
        take(journal, reading({}, WED))
        journal.add_certificate(amendment(WED, fee=9))
        assert journal.charter_on(WED).fee == 7 and journal.charter_on(WED).auction.firm


def test_a_certificate_in_the_settings_that_the_ledger_has_overtaken_is_passed_over(path):
    with journal_of(path, certificates=[admission("dan")]):
        pass
    with journal_of(path, certificates=[admission("dan", keys="eve"), admission("fay")]) as journal:
        assert list(journal.directory.roster)[3:] == ["dan", "fay"]


def test_starts_resettlements_and_a_last_night_are_on_disk_and_known_to_every_reader(path):
    wishes = [Resettlement(night, MON, last, True) for night, last in ((WED, MON), (THU, MON), (WED, TUE))]
    expected = ([(50, Start(77))], {WED: wishes[2], THU: wishes[1]}, True)
    with journal_of(path) as journal:
        assert journal.has_ended is False and journal.lost_since == 0
        journal.progress.gate = 50
        for wish in wishes:
            journal.add_resettlement(wish)
        journal.add_start(77)
        assert written(path, "start") == [("", "", Start(77))]
        journal.add_idle(for_good=True)
        assert written(path, "idle") == [("", "", Idle(True))]
        assert (journal.starts, journal.resettlements, journal.has_ended) == expected
    with LedgerReader(path) as ledger:
        history = History(ledger, Directory(CHARTER), "bob", rules_of)
        assert (history.starts, history.resettlements, history.has_ended) == expected


def test_a_history_reads_one_day_or_one_deal_and_shares_what_it_has_read(path):
    monday, other, known = sale(), sale(wave=2), {}
    write_ledger(path, "bob", [*monday.lines("bob"), *other.lines("bob"), *sale(day=TUE).lines("bob")])
    with journal_of(path) as journal:
        for days in History(journal.ledger, Directory(CHARTER), "bob", rules_of), journal:
            assert list(days.read(MON).positions) == [monday.id, other.id]
            assert list(days.read(MON, known := {}, deal=str(other.id)).positions) == [other.id]
            assert len(known) == 2


def test_a_day_was_lost_if_it_ended_after_the_copy_and_before_the_restore(path):
    copied = CHARTER.day(MON).end
    gaps = [LineAt(0, "", "gap", Gap(MON)), LineAt(copied, "", "gap", Gap(FRI, THU))]
    write_ledger(path, "bob", [*gaps, LineAt(copied + 9, "", "gap", Gap(FRI, WED))])
    with journal_of(path) as journal:
        assert [journal.was_lost(day) for day in (MON, TUE, WED, THU)] == [False, True, True, False]
        assert (journal.void_before, journal.lost_since) == (MON, copied + 9)


def test_a_garbled_total_of_all_bills_is_named(path):
    write_ledger(path, "bob", [Line(MON, "closing", Closing("1", "1", billed="much", open_from=MON))])
    with refused(f"{path}: entry 2 (closing 2017-04-03) cannot be accepted: ..."), journal_of(path):
        pass


def test_a_day_is_read_under_its_own_amendments_and_its_own_weekdays_fees(path):
    charter = charter_with(fee_bands=(Band(0, 60, frozenset({0}), 9),))
    directory = Directory(charter, [amendment(TUE, charter=charter, **{"auction.firm": True})])
    with LedgerReader(write_ledger(path, "bob", charter=charter)) as ledger:
        history = History(ledger, directory, "bob", rulebook(load_kernel("numpy")))
        monday, tuesday = (history.read(day).rules["day-ahead"] for day in (MON, TUE))
    assert (monday.delivers, tuesday.delivers) == (False, True)
    trades = monday.decide(rows((12, -100, MIDWAY, MIDWAY, 0, 1)), [rows((12, 70, MIDWAY, MIDWAY, 0))])
    assert trades.tolist() == [[0, 0, 1, 0, 70, MIDWAY]]
