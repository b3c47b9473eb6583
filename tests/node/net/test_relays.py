"""Members that nobody can dial. Ash and elm can relay, and birch and cedar only dial out."""

import asyncio
from functools import partial

import msgspec
import pytest
from nacl.public import Box, PrivateKey, PublicKey

from tests.node.net.street import CHARTER, WITH_RELAYS, until
from tests.support import keys_of
from wattmesh_protocol.envelopes import Envelope, Sealer, envelope_in, relay_candidates

SECRET = b"my meter reading"


@pytest.fixture(params=["", "closed"])
async def homes(request, street):
    """The roster gives them no address, or one at which nobody answers."""
    for name in ("birch", "cedar"):
        street.addresses[name] = street.addresses["stranger"] if request.param else ""
    return street.open("birch", WITH_RELAYS), street.open("cedar", WITH_RELAYS)


async def assert_they_talk(street, homes, frame):
    def talk():
        homes[0].send("cedar", frame)
        homes[1].send("birch", frame)

    await until(lambda: {("cedar", "birch", frame), ("birch", "cedar", frame)} <= set(street.received), talk)


def sealer(own, peer):
    return Sealer(keys_of(own).link_secret, keys_of(peer).link_key)


def sealed(sender, receiver, serial, frame, *, by=None):
    return sealer(by or sender, receiver).seal(sender, receiver, serial, frame)


async def birchs_session(relay):
    """Birch's way to seal for ash, once the two have swapped session keys."""
    birch = sealer("birch", "ash")
    await until(lambda: relay.poll(0), lambda: relay.send(birch.seal("birch", "ash", 1, b"")))
    assert birch.read(birch.open(envelope_in(relay.recv()))) == b""
    return partial(birch.seal, "birch", "ash")


async def test_one_relay_is_enough_and_sees_only_envelopes(street, homes):
    seen = []
    ash = street.open("ash", WITH_RELAYS, allows=lambda pair, frame: seen.append(frame) or True)
    await assert_they_talk(street, homes, SECRET)
    ash.send("birch", b"from the relay itself")
    await until(lambda: ("birch", "ash", b"from the relay itself") in street.received)
    assert seen and not any(b"meter" in frame for frame in seen)
    assert not [name for name, *_ in street.received if name == "ash"]


async def test_a_relay_that_later_steals_both_keys_reads_nothing_that_it_kept(street, homes):
    seen = []
    street.open("ash", WITH_RELAYS, allows=lambda pair, frame: seen.append(frame) or True)
    await assert_they_talk(street, homes, SECRET)
    box = Box(PrivateKey(keys_of("birch").link_secret), PublicKey(keys_of("cedar").link_key))
    assert seen and not any(SECRET in box.decrypt(envelope_in(frame).box) for frame in seen)
    for envelope in map(envelope_in, seen):
        thief = sealer(envelope.receiver, envelope.sender)
        assert thief.read(thief.open(envelope)) is None


async def test_the_first_frame_waits_for_the_session_keys(street):
    street.addresses |= {"birch": "", "cedar": ""}
    ash, birch, _ = (street.open(name, WITH_RELAYS) for name in ("ash", "birch", "cedar"))
    await until(lambda: ("cedar", "ash", b"hi") in street.received, lambda: ash.send("cedar", b"hi"))
    birch.send("cedar", SECRET)
    await until(lambda: ("cedar", "birch", SECRET) in street.received)


async def test_a_member_that_restarts_is_reached_again_and_an_old_envelope_ends_no_session(street, homes):
    seen = []
    street.open("ash", WITH_RELAYS, allows=lambda pair, frame: seen.append(frame) or True)
    await assert_they_talk(street, homes, b"before")
    old = next(frame for frame in reversed(seen) if envelope_in(frame).receiver == "birch")
    homes[1].close()
    homes = homes[0], street.open("cedar", WITH_RELAYS)
    await until(
        lambda: ("cedar", "birch", b"one way") in street.received, lambda: homes[0].send("cedar", b"one way")
    )
    await asyncio.sleep(1.1)  # Its serial lapses.
    street.dealer("elm", to="birch").send(old)
    await asyncio.sleep(0.1)
    await assert_they_talk(street, homes, b"after")


async def test_once_a_way_is_known_frames_come_once_and_in_order(street, homes):
    street.open("ash", WITH_RELAYS), street.open("elm", WITH_RELAYS)
    await assert_they_talk(street, homes, b"hello")
    for number in range(200):
        homes[0].send("cedar", bytes([number]))
    await until(lambda: ("cedar", "birch", bytes([199])) in street.received)
    assert [frame[0] for *_, frame in street.received if len(frame) == 1] == list(range(200))


@pytest.mark.parametrize("drops", ["birch\ncedar", "cedar\nbirch", "\n", None])
async def test_a_relay_that_stops_or_drops_frames_is_passed_by(street, homes, drops):
    dropped = []
    ash = street.open("ash", WITH_RELAYS, allows=lambda pair, _: not any(part in pair for part in dropped))
    await assert_they_talk(street, homes, b"before")
    street.open("elm", WITH_RELAYS)
    dropped.append(drops) if drops else ash.close()
    await assert_they_talk(street, homes, b"after")


async def test_a_relay_cannot_forge_change_turn_round_or_repeat(street):
    street.open("ash", WITH_RELAYS)
    by_birch = await birchs_session(relay := street.dealer("elm"))
    true = by_birch(5, b"true")
    own = envelope_in(sealed("ash", "birch", 6, b"ash's own"))
    for frame in (
        sealed("birch", "ash", 7, b"forged", by="elm"),
        true[:-1] + bytes([true[-1] ^ 1]),
        b"\x02" + msgspec.msgpack.encode(Envelope("birch", "ash", own.box)),
        sealed("stranger", "ash", 8, b"no member"),
        sealed("birch", "cedar", 9, b"in another's name"),
        true[:20],
        true,
        true,
        by_birch(4, b"older"),
        b"last",
    ):
        relay.send(frame)
    await until(lambda: ("ash", "elm", b"last") in street.received)
    assert street.received == [("ash", "birch", b"true"), ("ash", "elm", b"last")]
    assert [line["peer"] for line in street.lines("ash") if line["event"] == "message_dropped"] == ["elm"] * 6


async def test_a_member_whose_clock_was_set_back_is_heard_again(street):
    street.open("ash", WITH_RELAYS)
    by_birch = await birchs_session(relay := street.dealer("elm"))
    relay.send(by_birch(10**18, b"before"))
    await until(lambda: street.received[1:], lambda: relay.send(by_birch(1, b"after")))
    assert [frame for *_, frame in street.received] == [b"before", b"after"]


async def test_without_the_setting_nothing_is_passed_on_or_sent_back(street):
    ash, birch, cedar = street.open("ash", CHARTER), street.dealer("birch"), street.dealer("cedar")
    cedar.send(b"hello")
    birch.send(sealed("birch", "cedar", 1, SECRET))
    await until(lambda: len(street.received) == 2)
    for _ in range(5):
        ash.send("cedar", b"hello")
        await asyncio.sleep(0.06)
    assert not cedar.poll(0)


def test_relaying_is_spread_over_those_with_an_address():
    listed = ["b", "d", "f"]
    firsts = {name: list(relay_candidates(name, listed)) for name in "abcg"}
    assert firsts == {"a": ["b", "d", "f"], "b": ["d", "f"], "c": ["d", "f", "b"], "g": ["b", "d", "f"]}
