"""The audit proves a pool's totals from the sealed orders, and names whoever has added or signed others."""

import pytest
from msgspec.structs import replace

from tests.node.ledger.support import IMPORT, MIDWAY, MON, TUE, Deal, charter_with, flows, reading
from tests.runs.audit.summed import POOLED, Sum, keyed, packed
from tests.runs.audit.support import changed
from wattmesh_protocol.messages import Basis, DealId, Receipt, Step
from wattmesh_protocol.tables import pack

THREE = {"ann": -300, "bob": 100, "cat": 300}
FOUR = THREE | {"dan": 200}
SECTION = {"cat": ["dan"]}
KEYED = keyed("fixed-keys", bob=500_000_000, cat=250_000_000)


@pytest.fixture
def run(run):
    run.charter = POOLED
    return run


def shares(run):
    """What each has bought from the pool at noon, which must be at the middle of the two tariffs."""
    bought = {
        name: flows(books).get(("retail", "pool", 12), (0, 0)) for name, books in run.days[0].books.items()
    }
    assert all(amount == energy_wh * MIDWAY for energy_wh, amount in bought.values())
    return {name: energy_wh for name, (energy_wh, _) in bought.items()}


def corrected(first, **options):
    """Bob turns out to have lacked 300 Wh, while cat is away."""
    return Sum({"ann": -300, "bob": 300}, earlier=first, later=1, **options)


@pytest.mark.parametrize(
    ("net_wh", "options", "expected"),
    [
        (THREE, {}, (-300, 75, 225)),
        (FOUR, {"below": SECTION}, (-300, 50, 150, 100)),
        (THREE, {"rounds": {"bob": 0}}, (-300, 0, 300)),
        (THREE, {"charter": KEYED}, (-175, 100, 75)),
        (FOUR, {"charter": KEYED, "below": SECTION}, (-175, 100, 75, 0)),
        (THREE, {"charter": KEYED, "rounds": {"bob": 1}}, (-75, 0, 75)),
    ],
    ids=["flat", "a tree", "one left out", "two rounds", "two rounds in a tree", "one round missed"],
)
def test_an_honest_sum_passes_and_gives_each_its_share(run, net_wh, options, expected):
    run.trade(pool := Sum(net_wh, **options))
    run.charter = pool.charter
    assert run.marks() == [] and tuple(shares(run).values()) == expected


@pytest.mark.parametrize("name", FOUR)
def test_each_ledger_of_an_honest_tree_passes_alone(run, name):
    run.add(name, *Sum(FOUR, below=SECTION).lines(name))
    assert run.marks() == []


def test_a_sum_that_has_failed_is_no_finding_and_trades_nothing(run):
    run.trade(Sum(THREE, KEYED).restate("ann", receipts=(), terms=b"", totals=(), rounds=(0,)))
    run.charter = KEYED
    assert run.marks() == [] and shares(run) == dict.fromkeys(THREE, 0)


def test_a_change_that_nobody_needed_has_a_roll_and_no_total(run):
    first = Sum(THREE)
    run.trade(first, Sum(THREE, earlier=first, later=1).restate("ann", totals=(), rounds=(0, 0, 0)))
    assert run.marks() == [] and shares(run) == {"ann": -300, "bob": 75, "cat": 225}


def check_blamed(run, pool, fault, convener="ann"):
    run.charter = pool.charter
    run.trade(pool)
    finding, *_ = run.audit().findings
    story = f"{convener} signed an outcome that the members' figures do not give: {fault}"
    assert finding.message == f"Deal {pool.step}/{convener}: {story}." and finding.members == (convener,)
    assert [(shown.ledger, shown.statement) for shown in finding.evidence] == [
        (str(run.path(convener)), pool.outcomes[convener].content.hex())
    ]


def first_addend(**fields):
    return lambda tally: replace(tally, addends=(replace(tally.addends[0], **fields), *tally.addends[1:]))


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (first_addend(signature=bytes(64)), "the signature is not bob's for this community"),
        (first_addend(cells=bytes(8 * 51)), "the signature is not bob's for this community"),
        (first_addend(cells=bytes(8)), "masked figures of several sizes"),
        (lambda tally: replace(tally, addends=tally.addends[:1]), "a false roll"),
        (lambda tally: replace(tally, roll=replace(tally.roll, members=("bob", "dan"))), "a false roll"),
        (lambda tally: None, "a false count of rounds"),
    ],
    ids=["signature", "cells", "size", "an addend short", "a stranger", "no tally"],
)
def test_a_convener_must_hold_the_signed_addend_of_each_member_of_its_roll(run, change, fault):
    check_blamed(run, Sum(THREE).edit("ann", "tally", change), fault)


@pytest.mark.parametrize(
    "rolls",
    [{0: {"terms": b""}}, {0: {"totals": (b"",)}}, {1: {"totals": ()}}],
    ids=["terms", "first", "second"],
)
def test_each_roll_must_lead_to_the_outcome(run, rolls):
    check_blamed(run, Sum(THREE, KEYED, rolls=rolls), "rolls with other terms or totals than the outcome's")


@pytest.mark.parametrize(
    ("members", "rounds"),
    [(("bob", "cat"), (1, 0, 1)), (("cat",), (1, 1)), (("bob", "cat", "dan"), (1, 1, 1, 1))],
    ids=["denied", "left out", "made up"],
)
def test_a_convener_must_count_just_those_who_are_in_its_total(run, members, rounds):
    receipts = tuple(Receipt(name, bytes(32)) for name in members)
    check_blamed(run, Sum(THREE).restate("ann", receipts=receipts, rounds=rounds), "a false count of rounds")


def test_a_convener_must_give_each_party_its_rounds(run):
    run.trade(Sum(THREE).restate("ann", rounds=(1, 1, 1, 1)))
    assert run.audit().marked == {"ann"}


@pytest.mark.parametrize("charter", [POOLED, KEYED], ids=["one round", "the second round"])
def test_a_total_must_be_the_sum_to_the_wh(run, charter):
    pool = Sum(THREE, charter)
    pool.totals[-1][12] += 1
    check_blamed(
        run, pool.restate("ann", totals=tuple(map(packed, pool.totals))), "a total that is not the sum"
    )


def test_a_convener_cannot_add_more_for_itself(run):
    check_blamed(run, Sum(THREE, added={"ann": 1}), "a total that is not the sum")


def test_the_price_must_be_the_median_of_those_shown(run):
    dearer = Sum(THREE).terms * (1, 2)
    pool = Sum(THREE, rolls={0: {"terms": pack(dearer)}}).restate("ann", terms=pack(dearer))
    check_blamed(run, pool, "other prices than its members have shown")


def test_the_call_of_a_sum_must_keep_the_rules(run):
    first = Sum(THREE)
    first.basis = Basis(DealId(Step("pool", TUE, 1), "ann"))
    check_blamed(run, Sum(THREE, earlier=first), "a false basis")


@pytest.mark.parametrize("field", ["terms", "totals"])
def test_a_section_must_be_told_what_its_convener_was_told(run, field):
    pool = Sum(FOUR, below=SECTION)
    false = (
        {"terms": pack(pool.terms * (1, 2))}
        if field == "terms"
        else {"totals": (packed(pool.totals[0] * 2),)}
    )
    pool.edit("cat", "tally", lambda tally: tally if field == "totals" else None)
    rounds = {"rounds": (1,), "receipts": ()} if field == "terms" else {}
    run.add("cat", *pool.restate("cat", **false, **rounds).lines("cat"))
    story = "cat signed an outcome that the members' figures do not give: other totals than it was told"
    assert run.marks() == [(f"Deal {pool.step}/cat: {story}.", "cat")]


@pytest.mark.parametrize("has_offered", [True, False])
def test_a_section_cannot_be_told_totals_before_its_convener_has_any(run, has_offered):
    lines = Sum(FOUR, below=SECTION).lines("cat")[:-1]
    run.add("cat", *(line for line in lines if has_offered or not line.deal.endswith("ann")))
    assert [(message[-31:], *marked) for message, *marked in run.marks()] == [
        (" other totals than it was told.", "cat")
    ]


def test_a_change_must_add_to_the_total_that_it_names(run):
    first = Sum(THREE)
    run.trade(first)
    first.totals[-1][12] += 1
    check_blamed(run, corrected(first), "a total that is not the sum")


@pytest.mark.parametrize("has_failed", [False, True], ids=["unknown", "failed"])
def test_a_change_needs_a_total_to_change(run, has_failed):
    first = Sum(THREE)
    if has_failed:
        run.trade(first.restate("ann", receipts=(), totals=(), rounds=(0,)))
    pool = corrected(first)
    check_blamed(run, pool, "a change to a total that its ledger lacks")


def added_other(name, deal="pool/2017-04-03/1/ann"):
    return f"Deal {deal}: {name} added other figures to the sum than it has booked.", name


@pytest.mark.parametrize("name", ["bob", "cat"])
def test_a_member_that_adds_one_wh_more_is_named_alone(run, name):
    run.trade(pool := Sum(THREE, added={name: 1}))
    assert run.marks() == [added_other(name)]
    assert run.audit().findings[0].evidence[0].statement == pool.outcomes["ann"].content.hex()


def test_a_member_is_named_once_for_all_its_rounds(run):
    run.charter = KEYED
    run.trade(Sum(THREE, KEYED, added={"bob": 1}))
    assert run.marks() == [added_other("bob")]


def test_a_lie_in_a_section_is_not_put_on_its_convener(run):
    run.trade(Sum(FOUR, below=SECTION, added={"dan": 1}))
    assert run.marks() == [added_other("dan", "pool/2017-04-03/1/cat")]


def test_a_sections_convener_cannot_add_more_than_it_has_gathered(run):
    run.trade(Sum(FOUR, below=SECTION, added={"cat": 1}))
    assert run.marks() == [added_other("cat")]


def test_a_lie_is_found_without_the_other_members_ledgers(run):
    pool = Sum(THREE, added={"cat": 1})
    for name in ("ann", "cat"):
        run.add(name, *pool.lines(name))
    assert run.marks() == [added_other("cat")]


@pytest.mark.parametrize("lost", ["bob", "cat"])
def test_a_lie_is_found_by_either_end_of_a_pair_of_seeds(run, lost):
    run.trade(Sum(THREE, added={"bob": 1}).edit(lost, "masks", lambda masks: None))
    assert run.marks() == [added_other("bob")]


def test_a_member_whose_seeds_are_lost_is_not_called_a_liar(run):
    pool = Sum(THREE).edit("bob", "masks", lambda masks: None)
    for name in ("ann", "bob"):
        run.add(name, *pool.lines(name))
    assert run.marks() == []


def failed(pool):
    """A convener gives up when the masks do not cancel."""
    return pool.restate("ann", receipts=(), totals=(), rounds=(0,))


def test_two_that_mask_with_different_seeds_are_named_together(run):
    run.trade(failed(Sum(FOUR, odd_seeds=("dan", "cat"))))
    assert run.marks() == [("Deal pool/2017-04-03/1/ann: the masks of cat, dan do not cancel.", "cat", "dan")]


def test_a_false_key_is_put_on_the_three_that_could_have_made_it(run):
    pool = Sum(FOUR).edit("ann", "tally", lambda tally: replace(tally, key=bytes(32)))
    run.trade(failed(pool.edit("dan", "masks", lambda masks: None)))
    fault = "Deal pool/2017-04-03/1/ann: the masks of ann, bob, cat do not cancel."
    assert run.marks() == [(fault, "ann", "bob", "cat")]


def test_a_member_must_show_the_prices_that_it_has_sealed(run):
    pool = Sum(FOUR, shown={"cat": IMPORT + 2})
    run.trade(pool, bob=[pool.lines("bob")[0]])
    run.lose("bob")
    assert run.marks() == [(f"Deal {pool.id}: cat showed other prices than its sealed orders have.", "cat")]


def test_a_member_cannot_attach_trades_to_a_sum(run):
    pool = Sum(THREE)
    *lines, outcome = pool.lines("bob")
    run.trade(pool, bob=[*lines, changed(outcome, attachment=bytes(16))])
    assert run.marks() == [(f"Deal {pool.id}: bob booked trades that the outcome does not give it.", "bob")]


def test_a_restored_convener_need_not_have_its_tallies(run):
    run.trade(Sum(THREE).edit("ann", "tally", lambda tally: None))
    run.lose("ann")
    assert run.marks() == [] and shares(run) == {"ann": -300, "bob": 75, "cat": 225}


def test_a_member_that_has_lost_the_first_sum_is_not_held_to_its_change(run):
    first = Sum(THREE)
    run.trade(first, bob=[])
    run.trade(corrected(first))
    run.lose("bob")
    assert run.marks() == []


BEHIND = "Days whose newest totals a member has yet to book: {} (1)."


@pytest.mark.parametrize("has_heard", [False, True])
def test_a_change_binds_a_member_that_was_away(run, has_heard):
    first = Sum(THREE)
    run.trade(first, change := corrected(first))
    run.add("cat", *[change.news()] * has_heard)
    verdict = run.audit()
    assert verdict.passed and shares(run) == {"ann": -300, "bob": 150, "cat": 150}
    assert (BEHIND.format("cat") in verdict.notes) != has_heard and run.days[0].has_all_shares
    assert flows(run.days[0].books["cat"])["fee", "network", 12] == (0, 150 * 7)


def test_a_convener_may_change_a_total_that_it_has_only_heard_of(run):
    first = Sum(THREE)
    run.trade(first, second := corrected(first))
    run.add("cat", second.news())
    run.trade(Sum({"cat": 100, "ann": -300}, earlier=second, later=2))
    verdict = run.audit()
    assert verdict.passed and shares(run) == {"ann": -300, "bob": 225, "cat": 75}


def test_totals_that_a_member_has_heard_bind_the_rest_without_their_convener(run):
    first = Sum(FOUR)
    change = Sum({"bob": 700, "ann": -300}, earlier=first, later=1)
    run.add("cat", *first.lines("cat"), change.news())
    run.add("dan", *first.lines("dan"))
    assert run.marks() == [] and shares(run) == {"cat": 75, "dan": 50}


def test_totals_with_a_false_signature_bind_nobody_and_hide_no_other_fault(run):
    first = Sum(THREE)
    false = changed(corrected(first).news(), signature=bytes(64))
    run.trade(first)
    run.add("cat", false, false)
    fault = "cat holds a false statement: the signature is not ann's for this community"
    assert run.marks() == [(f"Deal {false.deal}: {fault}.", "cat")] * 2 and shares(run)["bob"] == 75
    (shown,) = run.audit().findings[0].evidence
    assert (shown.ledger, shown.signature) == (str(run.path("cat")), "00" * 64)


@pytest.mark.parametrize("kept", ["nothing", "another", "lost"])
def test_a_convener_cannot_forget_totals_that_it_has_sent(run, kept):
    first = Sum(THREE)
    run.trade(first)
    change = corrected(first)
    run.add("cat", news := change.news())
    if kept == "another":
        run.trade(Sum(THREE, earlier=first, later=1), cat=[])
        run.lose("cat", TUE.replace(day=9))
    if kept == "lost":
        run.add("bob", *change.lines("bob"))
        run.lose("ann", TUE.replace(day=9))
    fault = "Deal pool+1/2017-04-03/1/ann: ann's ledger lacks what it sent to cat."
    assert run.marks() == [(fault, "ann", "cat")] * (kept != "lost")
    shown = [(own.ledger, own.statement) for found in run.audit().findings for own in found.evidence]
    assert shown == [(str(run.path("cat")), news.record.content.hex())] * (kept != "lost")


@pytest.mark.parametrize("state", ["undecided", "lapsed"])
def test_an_outcome_that_one_member_has_booked_binds_the_other(run, state):
    pool = Sum(THREE)
    run.add("bob", *pool.lines("bob"))
    run.add("cat", *getattr(pool, state)("cat"))
    verdict = run.audit()
    assert verdict.passed and shares(run) == {"bob": 75, "cat": 225} and BEHIND.format("cat") in verdict.notes
    assert not run.days[0].has_all_shares and not run.days[0].shareless and not list(run.days[0].rounding())


def test_an_outcome_that_no_member_has_ever_booked_is_left_out_for_its_convener_too(run):
    pool = Sum(THREE)
    run.trade(pool, bob=pool.lapsed("bob"), cat=pool.lapsed("cat"))
    verdict = run.audit()
    assert (
        f"Deals that lapsed, as their outcomes never came: {pool.id} at bob, {pool.id} at cat."
        in verdict.notes
    )
    assert verdict.passed and shares(run) == dict.fromkeys(THREE, 0) and BEHIND.format("ann") in verdict.notes


def test_a_sum_that_nobody_has_decided_stays_in_doubt(run):
    pool = Sum(THREE)
    run.trade(pool, **{name: pool.undecided(name) for name in THREE})
    assert run.marks() == [] and shares(run) == dict.fromkeys(THREE, 0)


WORKED_OUT = "Days on which a lost share was worked out from the other ledgers: {} (1)."


@pytest.mark.parametrize("name", THREE)
def test_the_one_share_that_is_lost_is_what_the_others_leave(run, name):
    pool = Sum(THREE)
    run.trade(pool, **{name: pool.lines(name)[:1]})
    run.lose(name)
    verdict = run.audit()
    assert verdict.passed and shares(run) == {"ann": -300, "bob": 75, "cat": 225}
    assert WORKED_OUT.format(name) in verdict.notes and run.days[0].has_all_shares


def test_a_lost_share_follows_the_newest_total_and_no_other_sum(run):
    first = Sum(THREE)
    run.trade(first, cat=first.lines("cat")[:1])
    run.trade(corrected(first), Sum({"dan": 50}))
    run.lose("cat")
    assert run.marks() == [] and shares(run) == {"ann": -300, "bob": 150, "cat": 150, "dan": 0}


def test_a_worked_out_share_takes_the_place_of_one_from_an_older_total(run):
    first = Sum(THREE)
    run.trade(first)
    change = corrected(first)
    run.trade(change, bob=change.lines("bob")[:2])
    run.lose("bob", TUE.replace(day=9))
    assert run.marks() == [] and shares(run) == {"ann": -300, "bob": 150, "cat": 150}


def test_two_lost_shares_cannot_be_told_apart(run):
    pool = Sum(THREE)
    run.trade(pool, bob=pool.lines("bob")[:1], cat=pool.lines("cat")[:1])
    run.lose("bob")
    run.lose("cat")
    verdict = run.audit()
    assert verdict.passed and shares(run) == {"ann": -300, "bob": 0, "cat": 0}
    assert "Days on which a ledger lacks its share of a total: bob (1), cat (1)." in verdict.notes
    assert run.days[0].shareless == {"bob", "cat"} and not run.days[0].has_all_shares


def test_what_rounding_leaves_stays_with_the_pool(run):
    run.trade(Sum({"ann": -100, "bob": 100, "cat": 100, "dan": 100}))
    assert run.marks() == [] and shares(run) == {"ann": -100, "bob": 33, "cat": 33, "dan": 33}
    assert flows(run.days[0].rounding()) == {("retail", "pool", 12): (1, MIDWAY)}


def test_a_share_beyond_a_corrected_meter_is_noted_until_it_is_settled_again(run):
    run.trade(first := Sum(THREE))
    run.add("bob", *Sum({"bob": 74}, earlier=first, later=1).lines("bob")[:2])
    verdict = run.audit()
    assert verdict.passed
    assert "Days with trades beyond a corrected meter, still to be taken back: bob (1)." in verdict.notes


def test_a_member_cannot_claim_a_larger_key_than_it_has(run):
    run.charter = keyed("fixed-keys", bob=400_000_000, cat=250_000_000)
    run.trade(Sum(THREE, KEYED))
    assert run.marks() == [(f"bob, {MON}: it claimed a fixed key of 0.5, but has 0.4.", "bob")]


def test_a_member_that_the_allocation_lacks_is_noted(run):
    run.charter = keyed("pro-rata")
    run.trade(Sum(THREE, run.charter, rounds={"bob": 0}))
    note = "Days whose allocation still lacks a member, and so differs from the operator's: bob (1)."
    assert note in run.audit().notes


def test_two_totals_each_lack_their_own_shares(run):
    run.charter = charter_with("abcdef", retail=POOLED.retail)
    for convener, *others in ("abc", "def"):
        pool = Sum({convener: -100} | dict.fromkeys(others, 100), run.charter)
        run.trade(pool, **{name: pool.lines(name)[:1] for name in others})
        for name in others:
            run.lose(name)
    assert run.marks() == [] and run.days[0].shareless == set("bcef")


def test_shares_that_do_not_make_up_their_total_are_a_finding(run):
    first = Sum(THREE)
    run.trade(first)
    run.add("cat", corrected(first).news())
    run.lose("ann", TUE.replace(day=9))
    fault = "the shares of the pool differ from its totals by 100 Wh, which is more than rounding"
    assert run.findings() == [f"2017-04-03T12:00:00Z: {fault}."]


@pytest.mark.parametrize(
    "terms", [b"", b"x", pack(Sum(THREE).terms[:5])], ids=["none", "no table", "too few"]
)
def test_members_are_not_blamed_for_a_roll_that_nobody_could_answer(run, terms):
    run.trade(failed(Sum(THREE, rolls={0: {"terms": terms}})))
    assert run.marks() == []


@pytest.mark.parametrize("liar", ["ann", "bob"])
def test_after_a_false_total_each_gets_its_share_of_the_true_one(run, liar):
    run.trade(Sum(THREE, added={liar: 100}))
    verdict = run.audit()
    assert verdict.marked == {liar} and shares(run) == {"ann": -300, "bob": 75, "cat": 225}
    assert any(note.endswith("from the ledgers: ann (1), bob (1), cat (1).") for note in verdict.notes)


def test_a_true_total_counts_each_members_newest_orders_and_no_other_pool(run):
    run.charter = charter_with("abcdef", retail=POOLED.retail)
    first = Sum({"a": -300, "b": 100, "c": 300, "f": 900}, run.charter, rounds={"f": 0})
    change = Sum({"a": -300, "b": 300}, run.charter, first, later=1, added={"b": 100})
    run.trade(first, change, Sum({"d": -10, "e": 10}, run.charter))
    assert run.audit().marked == {"b"}
    assert shares(run) == {"a": -300, "b": 150, "c": 150, "d": -10, "e": 10, "f": 0}


def test_a_true_total_holds_no_order_beyond_its_members_meter(run):
    pool = Sum({"ann": -900, "bob": 600, "cat": 300}, added={"bob": 100})
    for name, net_wh in (("ann", -300), ("bob", 100)):
        pool.edit(name, "reading", lambda _, net_wh=net_wh: reading({12: net_wh}).record)
    run.trade(pool)
    assert run.audit().marked == {"ann", "bob"} and shares(run) == {"ann": -300, "bob": 75, "cat": 225}


def test_a_worked_out_share_leaves_the_members_other_trades(run):
    pool = Sum(THREE)
    run.trade(pool, cat=[reading({12: 300, 13: 5})])
    run.meter(dan={13: -5})
    orders = {"dan": pairwise({13: -5}), "cat": pairwise({13: 5})}
    run.trade(Deal("pool", orders, [("dan", 13, "cat", 13, 5, MIDWAY)], wave=2, charter=POOLED))
    run.lose("cat")
    verdict = run.audit()
    assert verdict.passed and shares(run)["cat"] == 225 and "restored" not in "".join(verdict.notes)
    assert flows(run.days[0].books["cat"])["retail", "dan", 13] == (5, 5 * MIDWAY)


def pairwise(net_wh):
    return [(slot, net_wh.get(slot, 0), MIDWAY, MIDWAY) for slot in range(24)]


def test_a_lost_share_of_the_operators_allocation_is_worked_out_too(run):
    run.charter = keyed("pro-rata")
    pool = Sum(THREE, run.charter)
    run.trade(pool, cat=pool.lines("cat")[:1])
    run.lose("cat")
    verdict = run.audit()
    assert verdict.passed and shares(run) == {"ann": -300, "bob": 75, "cat": 225}
    assert "allocation" not in "".join(verdict.notes)


def test_a_member_that_is_overdrawn_by_a_change_that_it_has_missed_is_noted(run):
    first = Sum(THREE)
    run.trade(first.edit("cat", "reading", lambda _: reading({12: 225}).record))
    run.trade(Sum({"ann": -400, "bob": 100}, earlier=first, later=1))
    verdict = run.audit()
    assert verdict.passed
    assert "Days with trades beyond a corrected meter, still to be taken back: cat (1)." in verdict.notes


def test_a_conveners_own_ledger_shows_its_false_total(run):
    run.add("ann", *Sum(THREE, added={"ann": 1}).lines("ann"))
    assert run.audit().marked == {"ann"}
