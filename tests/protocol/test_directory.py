from contextlib import suppress
from datetime import date
from itertools import permutations

import msgspec
import pytest

from tests.support import charter_of, keys_of, member
from wattmesh_protocol.charter import Amendment
from wattmesh_protocol.directory import (
    Admission,
    Directory,
    Handover,
    Invitation,
    NewKeys,
    Reinvitation,
    Renewal,
    Revocation,
    Whereabouts,
    claim_in,
)
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Call, Certificate, DealId, Step, digest
from wattmesh_protocol.signing import Signer, Verifier

CHARTER = charter_of(map(member, ("ash", "birch")), founding_key=keys_of("founder").signing_key)
MAY, JUNE = date(2024, 5, 1), date(2024, 6, 1)


def by(name, claim, charter=CHARTER):
    return Directory(charter).certify(claim, keys_of(name).signing_seed)


def admission(name="cedar", inviter="founder", holder="ticket", keys="cedar"):
    invitation = by(inviter, Invitation(name, True, False, False, MAY, keys_of("ticket").signing_key))
    return by(
        holder, Admission(invitation, keys_of(keys).signing_key, keys_of(keys).link_key, "cedar.example:1")
    )


def amendment(changes, start=MAY, serial=1, name="", flags=()):
    return Amendment(start, serial, msgspec.msgpack.encode(changes), name, flags, ())


def new_keys(name="ash", old="ash", new="ash 2", until=MAY):
    return NewKeys(name, keys_of(old).link_key, keys_of(new).signing_key, keys_of(new).link_key, until)


def handover(signed, admitted=0):
    return Handover(keys_of("heir").signing_key, signed, admitted)


def renewal():
    return Renewal(keys_of("heir").signing_key, (digest(claim_in(admission()).invitation.claim),))


def test_an_admission_that_the_founder_does_not_know_lets_no_handover_pass_a_revocation():
    revoked, handed = by("founder", Revocation("birch", JUNE, 0)), by("founder", handover(1))
    directory = Directory(CHARTER, [admission(), handed, revoked, handed])
    assert directory.shut_out == {"birch": 0} and directory.founding_key == keys_of("heir").signing_key


def readmission(replaces="nobody", keys="ash 3", inviter="founder", holder="ticket"):
    invitation = by(inviter, Reinvitation("ash", keys_of(replaces).link_key, keys_of("ticket").signing_key))
    return by(
        holder, Admission(invitation, keys_of(keys).signing_key, keys_of(keys).link_key, "ash.example:1")
    )


def test_a_member_that_is_invited_again_chooses_its_keys_once_and_its_old_signatures_stand():
    directory = Directory(CHARTER, [by("founder", new_keys(new="nobody"))])
    for false in ({"inviter": "birch"}, {"holder": "birch"}, {"replaces": "ash"}, {"keys": "birch"}):
        with pytest.raises(PeerError):
            directory.add(readmission(**false))
    assert directory.add(readmission())
    ash = directory.roster["ash"]
    assert (ash.signing_key, ash.link_key) == (keys_of("ash 3").signing_key, keys_of("ash 3").link_key)
    assert [(key.signing_key, key.until) for key in ash.former_keys] == [(keys_of("ash").signing_key, MAY)]
    assert ash.producer and ash.joins is None and directory.addresses["ash"] == "ash.example:1"
    with pytest.raises(PeerError, match="has been used"):
        directory.add(readmission(keys="thief"))


def test_the_order_of_certificates_does_not_matter():
    later = [
        by("cedar", Whereabouts("cedar", "old.example:2", 1)),
        by("cedar", Whereabouts("cedar", "new.example:3", 2)),
        by("founder", Revocation("cedar", JUNE, 50)),
        by("founder", Revocation("cedar", date(2024, 7, 1), 90)),
    ]
    directories = [Directory(CHARTER, [admission(), *order]) for order in permutations(later)]
    assert len({(directory.digest, directory.charter) for directory in directories}) == 1
    for directory in directories:
        copy, cedar = Directory(CHARTER, directory.certificates), directory.charter.roster["cedar"]
        assert (cedar.joins, cedar.leaves, cedar.link_key) == (MAY, JUNE, keys_of("cedar").link_key)
        assert (copy.addresses, copy.shut_out) == ({"cedar": "new.example:3"}, {"cedar": 50})
        assert directory.charter.context == CHARTER.context


@pytest.mark.parametrize(
    ("certificate", "reason"),
    [
        (admission("dogwood", inviter="ash", keys="dogwood"), "false signature"),
        (admission("dogwood", holder="dogwood", keys="dogwood"), "false signature"),
        (admission(keys="thief"), "has been used"),
        (admission("dogwood", keys="ash"), "another member's key"),
        (by("ash", Revocation("birch", JUNE, 0)), "false signature"),
        (by("founder", Revocation("birch", JUNE, 0), charter_of([], community="other")), "false signature"),
        (by("founder", Revocation("nobody", JUNE, 0)), "not in the roster"),
        (by("founder", Revocation("birch", date.max, 0)), "out of range"),
        (by("ash", Whereabouts("birch", "ash.example:1", 1)), "false signature"),
        (by("ash", Whereabouts("ash", "ash.example:1\n", 1)), "malformed"),
        (by("ash", amendment({"fee": 1})), "false signature"),
        (Certificate(by("founder", amendment({"fee": 1})).claim, b""), "false signature"),
        (by("founder", amendment({"fee": 1}, date.max)), "out of range"),
        (by("founder", amendment({}, name="nobody")), "not in the roster"),
        *(
            (by("founder", amendment(changes)), "cannot follow")
            for changes in ({"timezone": "UTC"}, {"members": []}, {"tax": 1}, {"fee.x": 1}, {"fee": "1"}, [])
        ),
        (by("ash", new_keys()), "false signature"),
        (by("founder", new_keys(old="birch")), "in place of others"),
        (by("founder", new_keys(new="birch")), "another member's key"),
        (by("heir", handover(0)), "false signature"),
    ],
)
def test_a_false_certificate_changes_nothing(certificate, reason):
    directory = Directory(CHARTER, [admission(), by("ash", Whereabouts("ash", "moved.example:1", 1))])
    before = directory.digest, directory.charter, dict(directory.addresses)
    with pytest.raises(PeerError, match=reason):
        directory.add(certificate)
    assert (directory.digest, directory.charter, directory.addresses) == before


def gossiped(certificates):
    """What is refused or put off comes again, as peers repeat all they hold until their digests agree."""
    directory = Directory(CHARTER)
    for certificate in certificates * len(certificates):
        with suppress(PeerError):
            directory.add(certificate)
    return directory


@pytest.mark.parametrize(
    "certificates",
    [
        [
            by("founder", amendment({"fee": 1, "auction.rounds": 5})),
            by("founder", amendment({"fee": 2}, serial=2)),
            by("founder", handover(2)),
            by("heir", amendment({"fee": 3}, JUNE, 3, "ash", (("battery", True),))),
        ],
        [
            by("ash", Whereabouts("ash", "thief.example:1", 99)),
            by("founder", new_keys()),
            by("founder", new_keys(old="ash 2", new="ash 3")),
            by("ash 3", Whereabouts("ash", "home.example:1", 1)),
        ],
        [by("founder", handover(0)), by("heir", renewal()), admission()],
    ],
    ids=["amendments and a handover", "new keys and moves", "a join during a handover"],
)
def test_changes_give_one_charter_in_any_order_and_can_be_passed_on(certificates):
    directories = [gossiped(order) for order in permutations(certificates)]
    directories += [Directory(CHARTER, directory.certificates) for directory in directories]
    assert len({(d.digest, d.charter, d.founding_key, *d.addresses.values()) for d in directories}) == 1
    assert certificates[-1] in directories[0].certificates


def test_amendments_hold_from_their_days_in_the_order_of_their_serials():
    claims = [amendment({"fee": 3}, JUNE, 1, "ash", (("battery", True),)), amendment({"fee": 2}, serial=3)]
    charter = Directory(
        CHARTER, [by("founder", c) for c in (*claims, amendment({"fee": 1}, serial=2))]
    ).charter
    eras = [charter.on(day) for day in (date.min, MAY, JUNE)]
    assert [(era.fee, era.roster["ash"].battery) for era in eras] == [(0, False), (2, False), (3, True)]
    assert eras[0].context == CHARTER.context and len({era.context for era in eras}) == 3


def test_a_move_to_no_address_is_passed_on_after_the_amendment_that_allows_it():
    moves = [by("ash", Whereabouts("ash", address, n)) for n, address in ((1, "ash.example:1"), (2, ""))]
    directory = Directory(CHARTER, [moves[0], by("founder", amendment({"relay": True})), moves[1]])
    assert Directory(CHARTER, directory.certificates).addresses == {"ash": ""}


@pytest.mark.parametrize(
    "certificate",
    [
        by("ash", Whereabouts("ash", "thief.example:1", 9)),
        by("founder", amendment({"fee": 1})),
        by("founder", Revocation("birch", JUNE, 0)),
        by("founder", new_keys("birch", "birch", "thief")),
        by("founder", Handover(keys_of("thief").signing_key, 0, 0)),
        by("founder", renewal()),
        admission(),
    ],
)
def test_a_replaced_key_signs_no_more_certificates(certificate):
    directory = Directory(CHARTER, [by("founder", new_keys()), by("founder", handover(1))])
    with pytest.raises(PeerError, match="false signature"):
        directory.add(certificate)


def test_a_replaced_key_holds_for_deals_until_its_day():
    verifier = Verifier(Directory(CHARTER, [by("founder", new_keys())]).charter)

    def called(key, day):
        return Signer(CHARTER, keys_of(key).signing_seed).sign(Call(DealId(Step("pool", day, 1), "ash"), b""))

    assert verifier.open(called("ash", MAY)) and verifier.open(called("ash 2", JUNE))
    with pytest.raises(PeerError, match="not ash's"):
        verifier.open(called("ash", JUNE))
