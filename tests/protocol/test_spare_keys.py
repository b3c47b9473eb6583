from itertools import combinations

import pytest

from wattmesh_protocol.messages import digest
from wattmesh_protocol.spare_keys import joined, seal_key, split

KEY = seal_key(b"secret", b"context")


def pads_of(keepers):
    return {keeper: digest(keeper.encode()) for keeper in keepers}


@pytest.mark.parametrize(("keepers", "needed"), [("a", 1), ("ab", 2), ("abc", 2), ("abcd", 3), ("abcdef", 4)])
def test_any_majority_of_the_keepers_gives_the_key_and_fewer_do_not(keepers, needed):
    spare = split(KEY, pads_of(keepers))
    for some in combinations(keepers, needed):
        assert list(joined(spare, keepers, pads_of(some))) == [KEY]
    for few in combinations(keepers, needed - 1):
        assert KEY not in joined(spare, keepers, dict.fromkeys(keepers, b"guess") | pads_of(few))


def test_two_false_pads_among_six_keep_nobody_from_its_key():
    spare = split(KEY, pads_of("abcdef"))
    assert KEY in joined(spare, "abcdef", pads_of("abcdef") | {"a": b"false", "d": b""})


def test_a_keepers_part_stays_as_others_come_and_go():
    assert split(KEY, pads_of("abcdef"))[16:] == split(KEY, pads_of("bcdefg"))[:-16]
