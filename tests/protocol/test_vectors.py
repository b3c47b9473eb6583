"""The vectors are what the product sends, and what a peer written from the specification would send."""

import json
import struct
from hashlib import blake2b

import msgpack
from nacl.signing import SigningKey

from tests.protocol import samples
from wattmesh_protocol.codec import decode_frame

VECTORS = json.loads(samples.VECTORS.read_text())


def test_the_product_sends_and_reads_the_vectors():
    assert json.loads(json.dumps(samples.vectors())) == VECTORS
    frames = VECTORS["frames"].items()
    assert {name: decode_frame(bytes.fromhex(frame)) for name, frame in frames} == samples.messages()


def test_a_peer_written_from_the_specification_sends_the_vectors():
    def hashed(content):
        return blake2b(content, digest_size=32).digest()

    def table(rows):
        return b"".join(struct.pack("<i", cell) for row in rows for cell in row)

    def signed(author, content, attachment=b""):
        key = SigningKey(bytes.fromhex(VECTORS["signing_seeds"][author]))
        return [
            "signed",
            content,
            key.sign(b"wattmesh statement 1\n" + context + content).signature,
            attachment,
        ]

    context, deal = hashed(msgpack.packb(VECTORS["charter"])), VECTORS["deal"]
    call = msgpack.packb(["call", deal, table(VECTORS["orders"]["ash"])])
    bidders = sorted(
        ("birch", "cedar"), key=lambda name: hashed(f"0\nday-ahead/2024-06-01/1/ash\n{name}".encode())
    )
    offers = {
        n: msgpack.packb(["offer", deal, n, hashed(call), table(VECTORS["orders"][n])]) for n in bidders
    }
    won = play(VECTORS["orders"]["ash"][0][1:], [VECTORS["orders"][name][0][1:] for name in bidders], 90)
    fills = {n: table([0, 0, wh, price] for who, wh, price in won if bidders[who] == n) for n in bidders}
    receipts = [[name, hashed(hashed(offers[name]) + fills[name])] for name in bidders]
    outcome = msgpack.packb(["outcome", deal, hashed(call), receipts, b""])
    move = msgpack.packb(["whereabouts", "ash", "ash.example:7400", 1])
    ash = SigningKey(bytes.fromhex(VECTORS["signing_seeds"]["ash"]))
    pool, terms, total = (
        [["pool", "2024-06-01", 1], "ash"],
        table([[0, 190_000]]),
        struct.pack("<3q", 500, 700, 0),
    )
    sum_call = msgpack.packb(["sum-call", pool, terms, b"sealed", [pool, [], []], b"spare"])
    sum_offer = msgpack.packb(["sum-offer", pool, "birch", hashed(sum_call), terms, b"sealed", b"spare"])
    totals = [
        hashed(sum_call),
        [["birch", hashed(hashed(sum_offer))]],
        b"",
        [pool, [], []],
        terms,
        [total],
        [1, 1],
    ]
    expected = {
        "sum-call": signed("ash", sum_call),
        "sum-offer": signed("birch", sum_offer),
        "roll": ["roll", pool, 0, ["birch"], terms, []],
        "addend": ["addend", pool, 0, total, b"signature"],
        "unlock": ["unlock", pool, 0, b"key"],
        "sum-outcome": signed("ash", msgpack.packb(["sum-outcome", pool, *totals])),
        "call": signed("ash", call),
        **{f"offer of {name}": signed(name, offers[name]) for name in bidders},
        **{f"outcome for {name}": signed("ash", outcome, fills[name]) for name in bidders},
        "pass": ["pass", deal],
        "ask": ["ask", deal, "outcome"],
        "sums": ["sums", ["prices", "2024-06-01", 1], 3, 0, struct.pack("<2q", 5, -6)],
        "ask-sums": ["ask-sums", ["prices", "2024-06-01", 1], 3, 0],
        "certificates": [
            "certificates",
            [[move, ash.sign(b"wattmesh certificate 1\n" + context + move).signature]],
        ],
        "ask-status": ["ask-status"],
        "power": ["power", 343437840, [300_000, 80_000, 300_000, 80_000], bytes(range(56))],
        "ping": ["ping", 1717189199],
        "here": ["here", context, 1717189200, False, 1717189201, hashed(b""), 1717189199],
        "parcel": ["parcel", "birch", 1717189200 * 10**9, "2024-06-01", bytes(range(48)), bytes(64)],
        "parcel-note": ["parcel-note", 1717189200 * 10**9, "kept"],
        "ask-hello": ["ask-hello"],
        "hello": [
            "hello",
            hashed(b"roster"),
            [["2024-06-20", "2024-06-01", "2024-06-02", True]],
            signed("birch", offers["birch"]),
            [[pool, 0, pool]],
        ],
        "ask-records": ["ask-records", "2024-06-01", 1717189200],
        "records": [
            "records",
            "2024-06-01",
            True,
            [[signed("ash", call), None, signed("ash", outcome), table([[12, 600, 190_000]])]],
            [],
            [hashed(b"pad")],
        ],
    }
    assert {name: (b"\x02" + msgpack.packb(message)).hex() for name, message in expected.items()} == VECTORS[
        "frames"
    ]


def play(lot, bids, rounds):
    """The game of docs/markets.md, word for word."""
    energy, floor, opening_ask, concession, sub_games = -lot[0], *lot[1:]
    lacking, waited, won = [bid[0] for bid in bids], [0] * len(bids), []
    for number in range(sub_games):
        piece, ask = energy // sub_games + (number < energy % sub_games), opening_ask
        prices = {who: bid[2] for who, bid in enumerate(bids) if lacking[who]}
        for r in range(1, rounds + 1):
            if not piece or not prices:
                break
            ask = floor if r == rounds else max(floor, ask - concession)
            for who in prices:
                waited[who] += 1
                rise = min(waited[who] * bids[who][3], 10**9) // 2 ** min(30, (rounds - r) // 8)
                prices[who] = min(bids[who][1], prices[who] + rise)
            for who in sorted(prices, key=lambda who: -prices[who]):
                if piece and prices[who] >= ask:
                    taken = min(piece, lacking[who])
                    won.append((who, taken, prices.pop(who)))
                    piece, lacking[who], waited[who] = piece - taken, lacking[who] - taken, 0
    return won
