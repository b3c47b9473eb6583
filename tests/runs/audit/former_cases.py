"""Random deals for the rules of stored days. This file also runs beside the source of release 0caeff2."""

import hashlib
from random import Random

import numpy as np

WH = 10**6


def pool(random):
    def orders():
        slots = sorted(random.sample(range(3), random.randrange(4)))
        return [
            (s, random.choice((-1, 1)) * random.choice((1, 2, 7, 30)), random.randrange(-2, 5)) for s in slots
        ]

    return [np.array(orders(), np.int64).reshape(-1, 3) for _ in range(random.randint(1, 6))]


def posted_pool(random):
    def order(slot):
        return slot, random.choice((-30, -7, -1, 0, 1, 7, 30)), random.randrange(1, 6), random.randrange(7)

    return [np.array([order(slot) for slot in range(3)]) for _ in range(random.randint(1, 6))]


def profiles(random):
    def profile(capacity_wh):
        return np.array([(slot, 0, 0, random.randint(-4, 4), capacity_wh) for slot in range(3)])

    return [profile(random.choice((0, 0, 1, 3))) for _ in range(random.randint(1, 12))]


def cluster(random):
    """A few Wh and close prices, so that each tie and each rounding occurs."""

    def mate():
        top, gain = random.choice((0, 0, 3, 6, 12)) * WH, random.choice((WH, 900_000, 700_000))
        floor, level = random.choice((0, top // 6)), random.choice((0, top, random.randint(0, top)))
        prices = random.randint(18, 32), random.randint(6, 16), random.randrange(3)
        buys, sells = [], []
        for slot in range(6):
            need_wh, (in_wh, out_wh) = random.randint(-5, 4), (random.randrange(5) * bool(top) for _ in "io")
            limit = random.choice((30, 30, 30, 29, 22, 14))
            buys.append((slot, max(need_wh, 0) + in_wh, limit, need_wh, in_wh))
            sells.append((slot, min(need_wh, 0) - out_wh, random.choice((4, 8, 8, 13, 22)), need_wh, out_wh))
        return np.array([*buys, *sells, *((0, 0, 0, 0, term) for term in (level, floor, top, gain, *prices))])

    return [mate() for _ in range(random.randint(1, 5))]


def decided(rule, make, count):
    """Each deal's orders, with its trades."""
    random = Random(1)
    for call, *offers in (make(random) for _ in range(count)):
        yield call, offers, rule.decide(call, offers)


def fingerprint(rule, deals):
    told = [(trades.tolist(), rule.notice(call, offers).tolist()) for call, offers, trades in deals]
    return hashlib.sha256(repr(told).encode()).hexdigest()[:12]
