"""Certificates change whom a running node deals with, and visitors may bring nothing else."""

import pytest

from tests.node.deals.harness import DAY
from tests.node.deals.peers import (
    AUCTION,
    ELMS,
    NEXT_DAY,
    call,
    certified,
    community,
    hashed,
    offer_for,
    opened,
)
from tests.support import keys_of
from wattmesh_protocol.directory import Admission, Invitation, NewKeys, Revocation, Whereabouts
from wattmesh_protocol.messages import AskStatus, Certificates, DealId, Here, Pass, Ping, Step

FALSE_SIGNATURE = "a certificate with a false signature"


def admission_of_elm(node, invitation=None):
    invitation = invitation or Invitation("elm", True, False, False, DAY, keys_of("ticket").signing_key)
    (invited,), keys = certified("founder", invitation, node).certificates, keys_of("elm")
    return certified("ticket", Admission(invited, keys.signing_key, keys.link_key, "elm.example:1"), node)


def test_a_newcomer_is_trusted_and_dealt_with_once_it_is_admitted(start):
    node = start("birch", {12: 1000}, community((), ("birch", "cedar")))
    node.hear("elm", call(node, deal=ELMS))
    assert node.reasons() == [("elm", "'elm' is not in the roster")]
    node.hear("cedar", admission_of_elm(node))
    assert opened(offer_for(node, deal=ELMS), node).deal == ELMS
    assert node.logged("roster_changed") == [
        {"by": "admission", "member": "elm", "change": f"joins on {DAY}"}
    ]


def test_a_node_warns_of_its_own_revocation_alone_and_at_each_start(start):
    node = start("birch")
    node.hear("cedar", certified("founder", Revocation("ash", NEXT_DAY, 0), node))
    assert node.logged("roster_changed")[0]["member"] == "ash" and not node.logged("revoked")
    node.hear("cedar", certified("founder", Revocation("birch", NEXT_DAY, 0), node))
    node.restart()
    assert node.logged("revoked") == [{"leaves": str(NEXT_DAY)}] * 2


def test_a_node_does_not_spoil_its_ledger_by_sealing_its_new_keys_with_the_old_one(start):
    node, new = start("birch"), keys_of("birch again")
    claim = NewKeys("birch", keys_of("birch").link_key, new.signing_key, new.link_key, NEXT_DAY)
    node.as_client(certified("founder", claim, node))
    node.restart()
    assert not node.logged("roster_changed")


def test_a_call_that_waits_for_its_gate_outlasts_a_change_of_the_roster(start):
    node = start("birch", {12: 1000}, community(("elm",)), days=2)
    deal = DealId(Step("day-ahead", NEXT_DAY, 1), "elm")
    node.hear("elm", call(node, deal=deal))
    node.as_client(certified("founder", Revocation("cedar", NEXT_DAY, 0), node))
    node.reach(deal.step)
    assert opened(dict(node.sent())["elm"], node).deal == deal


def test_a_member_that_is_revoked_stops_trading_on_its_day(start):
    node = start("ash", {12: -500}, days=2)
    node.as_client(certified("founder", Revocation("ash", NEXT_DAY, 2**40), node))
    node.finish()
    assert [line["day"] for line in node.logged("day_closed")] == [str(DAY)]
    assert [opened(signed, node).deal.step.day for _, signed in node.written()] == [DAY, DAY]


def test_a_revoked_peer_is_heard_until_it_is_shut_out_and_then_gets_nothing(start):
    node = start("birch", {12: 1000})
    node.hear(
        "cedar", revocation := certified("founder", Revocation("ash", NEXT_DAY, int(node.now()) + 60), node)
    )
    node.hear("ash", Ping())
    assert [peer for peer, _ in node.sent(Here)] == ["ash"]
    node.wait(60)
    node.hear("ash", call(node))
    assert node.reasons() == [("ash", "its membership is revoked")]

    node.restart()
    node.reach(AUCTION)
    node.hear("cedar", Here(node.charter.context, 0, False, int(node.now()), hashed(b"")))
    assert node.sent(object) == [("cedar", revocation)] and node.written() == []


def test_a_peer_that_is_shut_out_is_not_waited_for(start):
    node = start("birch", {12: 1000}, community(("ash", "elm")))
    node.as_client(certified("founder", Revocation("ash", NEXT_DAY, 0), node))
    assert opened(offer_for(node, deal=ELMS), node).deal == ELMS


def test_a_peer_with_the_same_certificates_is_sent_none(start):
    node = start("birch")
    node.hear("cedar", certified("cedar", Whereabouts("cedar", "new.example:1", 1), node), Ping())
    ((_, own),) = node.sent(Here)
    node.hear("ash", own)
    assert node.sent(object) == []


def test_a_false_certificate_holds_up_no_true_one(start):
    node = start("birch")
    false = certified("cedar", Whereabouts("ash", "cedar.example:1", 1), node)
    true = certified("cedar", Whereabouts("cedar", "new.example:1", 1), node)
    node.hear("cedar", Certificates(false.certificates + true.certificates))
    assert node.reasons() == [("cedar", FALSE_SIGNATURE)]
    assert node.addresses == {"cedar": "new.example:1"}
    assert dict(node.sent()) == {"ash": true, "cedar": true}


def test_an_admission_needs_an_invitation(start):
    node = start("birch")
    node.hear("cedar", admission_of_elm(node, Revocation("ash", DAY, 0)))
    assert node.reasons() == [("cedar", "an admission with no invitation")]
    assert node.logged("roster_changed") == []


def test_a_member_may_move_only_once_in_ten_seconds(start):
    node = start("birch")
    first, second = (certified("ash", Whereabouts("ash", f"ash.example:{n}", n), node) for n in (1, 2))
    node.hear("ash", first)
    node.wait(9)
    node.hear("ash", second)
    assert node.addresses == {"ash": "ash.example:1"}
    node.wait(1)
    node.hear("ash", second, first)
    assert node.addresses == {"ash": "ash.example:2"} and len(node.logged("roster_changed")) == 2


def test_a_visitor_is_told_why_its_certificate_is_refused(start):
    node = start("birch")
    answer = node.as_client(certified("cedar", Revocation("ash", DAY, 0), node))
    assert (answer.refusal, answer.certificates) == (FALSE_SIGNATURE, [])
    assert node.logged("roster_changed") == []


def test_only_a_newcomer_in_good_standing_is_given_the_certificates(start):
    node = start("birch")
    admission = admission_of_elm(node)
    assert node.as_client(admission).certificates == list(admission.certificates)
    assert node.as_client(Certificates(())).certificates == []
    node.as_client(certified("founder", Revocation("elm", NEXT_DAY, 2**40), node))
    assert node.as_client(admission).certificates == []


@pytest.mark.parametrize(
    ("message", "visitor"), [(AskStatus(), "(guest)"), (Ping(), "(guest)"), (Pass(ELMS), "(operator)")]
)
def test_a_visitor_may_not_speak_as_a_peer_nor_a_guest_see_the_status(start, message, visitor):
    node = start("birch")
    assert node.as_client(message, as_operator=visitor == "(operator)") is None
    assert node.reasons() == [(visitor, "a visitor may not send that")]
    assert node.as_client(AskStatus(), as_operator=True).name == "birch"
