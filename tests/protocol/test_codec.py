import msgpack
import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.protocol.decoding import take_in
from tests.protocol.samples import CHARTER, DEAL, messages, signer
from wattmesh_protocol.codec import MAX_FRAME_BYTES, decode_deal_message, decode_frame, encode_frame
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import Call, Signed
from wattmesh_protocol.signing import SEAL, Verifier

SAMPLES = [
    *map(encode_frame, messages().values()),
    *(message.content for message in messages().values() if isinstance(message, Signed)),
]
WORDS = st.sampled_from(["signed", "call", "offer", "outcome", "ask", "pass", "here", "2024-06-01", "ash"])
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.binary()
    | st.text()
    | WORDS,
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(st.text(), inner, max_size=2),
)


@st.composite
def damaged(draw):
    content = bytearray(draw(st.sampled_from(SAMPLES)))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        content[at : at + draw(st.integers(0, 2))] = draw(st.binary(max_size=2))
    return bytes(content)


@settings(max_examples=700)
@given(st.binary() | damaged() | VALUES.map(lambda value: b"\x02" + msgpack.packb(value)))
def test_any_bytes_give_a_message_or_a_peer_error(content):
    take_in(content)
    try:
        message = decode_frame(content)
    except PeerError as error:
        assert 0 < len(str(error)) < 300
    else:
        assert decode_frame(encode_frame(message)) == message


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (b"", "empty"),
        (b"\x03" + msgpack.packb(["ping"]), "version 3"),
        (b"\x02" + bytes(MAX_FRAME_BYTES), "over the limit"),
        (b"\x02" + b"\x91" * 500_000, "malformed"),
        (b"\x02\x92\xa4ping" + b"\x91" * 500_000 + b"\x00", "malformed"),
        (b"\x02\xdd\xff\xff\xff\xff", "malformed"),
        (b"\x02" + msgpack.packb(["ping"]) + b"\x00", "malformed"),
        (b"\x02" + msgpack.packb(["x" * 100_000]), "malformed"),
        (b"\x02" + msgpack.packb(["pass", [["day-ahead", "2024-02-30", 1], "ash"]]), "malformed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_frame_is_refused_with_its_cause(frame, reason):
    with pytest.raises(PeerError, match=reason):
        decode_frame(frame)


def test_a_signature_holds_for_one_author_content_purpose_and_community():
    call, roster = messages()["call"], Verifier(CHARTER)
    assert roster.open(call) == decode_deal_message(call.content)
    forgeries = [
        signer("birch").sign(Call(DEAL, b"")),
        Signed(call.content[:-1] + b"\x01", call.signature),
        Signed(call.content, signer("ash").signature(SEAL, call.content)),
        Signed(call.content, b""),
    ]
    for forgery in forgeries:
        with pytest.raises(PeerError, match="signature"):
            roster.open(forgery)
    for change in ({"community": "other"}, {"run": "rehearsal"}, {"fee": 1}):
        with pytest.raises(PeerError, match="signature"):
            Verifier(msgspec.structs.replace(CHARTER, **change)).open(call)
