from datetime import date
from itertools import permutations

import pytest

from tests.support import charter_of, keys_of, member
from wattmesh_protocol.directory import Admission, Directory, Invitation, Revocation, Whereabouts
from wattmesh_protocol.errors import PeerError

CHARTER = charter_of(map(member, ("ash", "birch")), founding_key=keys_of("founder").signing_key)
MAY, JUNE = date(2024, 5, 1), date(2024, 6, 1)


def by(name, claim, charter=CHARTER):
    return Directory(charter).certify(claim, keys_of(name).signing_seed)


def admission(name="cedar", inviter="founder", holder="ticket", keys="cedar"):
    invitation = by(inviter, Invitation(name, True, False, False, MAY, keys_of("ticket").signing_key))
    return by(
        holder, Admission(invitation, keys_of(keys).signing_key, keys_of(keys).link_key, "cedar.example:1")
    )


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
    ],
)
def test_a_false_certificate_changes_nothing(certificate, reason):
    directory = Directory(CHARTER, [admission()])
    before = directory.digest, directory.charter, dict(directory.addresses)
    with pytest.raises(PeerError, match=reason):
        directory.add(certificate)
    assert (directory.digest, directory.charter, directory.addresses) == before
