"""Every refusal of every rule. Each case differs from a sound deal by its one fault."""

import re
from typing import NamedTuple

import numpy as np
import pytest

from tests.support import APRIL, SHORT_ORDERS, charter_of, cooperative_terms
from wattmesh._audit.former import former_rule
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.auction.kernels import load_kernel
from wattmesh_orchestrator.cooperative.conduct import check_declared, check_standing
from wattmesh_orchestrator.cooperative.standing import Standing
from wattmesh_orchestrator.deal.fills import check_fills
from wattmesh_orchestrator.deal.rule import check_orders
from wattmesh_orchestrator.rules import rules_for
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import DealId, Step

# The posted pool and the shielded cooperative add their own checks, which test_honest_rules.py tries.
TERMS = {"retail": SHORT_ORDERS, "cooperative": cooperative_terms(shielded=False)}
CHARTER = charter_of([], **TERMS)
RULES = rules_for(CHARTER, load_kernel("numpy"))


class Deal(NamedTuple):
    """As party 1 of 3 sees it. A fill is its order, the other party, the energy and the price."""

    stage: str
    call: list
    offer: list
    fills: list

    def check(self):
        rule = former_rule(CHARTER, self.stage, self.call) or RULES[self.stage]
        widths = len(rule.call_columns), len(rule.offer_columns), 4
        call, offer, fills = (
            np.array(t, np.int64).reshape(-1, n) for t, n in zip(self[1:], widths, strict=True)
        )
        check_orders(call, 24)
        rule.check_call(call)
        check_orders(offer, 24)
        rule.check_offer(call, offer)
        check_fills(offer, fills, 1, 3)
        rule.check_fills(call, offer, fills)

    def but(self, **tables):
        return self._replace(**tables)


def mate(need_wh, slots=1, power_wh=0, level=0, gain=10**6, keep_price=0):
    """Storage orders at tariffs of 300 and 80, with a battery that holds nothing."""
    buys = [[slot, max(need_wh, 0) + power_wh, 300, need_wh, power_wh] for slot in range(slots)]
    sells = [[slot, min(need_wh, 0) - power_wh, 80, need_wh, power_wh] for slot in range(slots)]
    terms = (level, 0, 0, gain, keep_price, 0, 0)
    return buys + sells + [[0, 0, 0, *divmod(term, 10**9)] for term in terms]


def with_battery(held_wh=400):
    """A battery of 900 Wh with no losses, which buys in at 100 and keeps its content at 250."""
    terms = (held_wh * 10**6, 0, 900 * 10**6, 10**6, 250, 100, 0)
    return mate(0, power_wh=500)[:2] + [[0, 0, 0, 0, term] for term in terms]


AUCTION = Deal("day-ahead", [[1, -50, 10, 30, 0, 1]], [[1, 50, 30, 20, 0]], [[0, 0, 50, 20]])
DELIVERY = Deal("delivery", [[1, -50, 10]], [[1, 50, 20]], [[0, 0, 50, 20]])
POOL = Deal("pool", [[1, 20, 30]], [[1, -50, 10]], [[0, 0, 20, 15], [0, 2, 30, 15]])
CLUSTERING = Deal("clustering", [[0, 0, 0, 0, 0]], [[0, 0, 0, 2, 9]], [])
PROFILES = Deal("clustering", *[[[0, 0, 0, 5, 9], [1, 0, 0, -5, 9]]] * 2, [])
STORAGE = Deal("storage", mate(-50), with_battery(), [[0, 0, 500, 100]])
REQUEST = Deal("association", [[1, -50, 10, 0, 0]], [[1, 50, 30, 0, 20]], [[0, 0, 25, 10], [0, 2, 25, 30]])
SHARE = Deal("association", [], [[1, -50, 10, 0, 20]], [[0, 2, 20, 10]])
TARIFF = Deal("estimate", [[1, -50, 0]], [[1, 50, 10]], [[0, 0, 50, 10]])
ESTIMATE = Deal("estimate", [[1, 50, 10]], [[1, -50, 0]], [[0, 0, 50, 10]])
PURCHASE = Deal("cooperative", [[1, -50, 0, 50, 0, 0]], [[1, 50, 170, 10, 0, 0]], [[0, 0, 50, 0]])
PRODUCTION = Deal("cooperative", [], [[1, -50, 0, 50, 2, 0]], [[0, 2, 50, 10]])
SOUND = [
    PROFILES,
    AUCTION,
    DELIVERY,
    POOL,
    CLUSTERING,
    STORAGE,
    REQUEST,
    SHARE,
    TARIFF,
    ESTIMATE,
    PURCHASE,
    PRODUCTION,
]

RISING = "orders must be in rising slots, one for each"
FAULTS = [
    ("the orders are over the limit of 30000", DELIVERY.but(offer=DELIVERY.offer * 30_001)),
    ("an order is for a slot outside the day", POOL.but(call=[[-1, 20, 30]])),
    ("an order is for a slot outside the day", POOL.but(call=[[24, 20, 30]])),
    ("an order's energy or price is out of range", POOL.but(call=[[1, -(10**8) - 1, 30]])),
    ("an order's energy or price is out of range", POOL.but(call=[[1, 20, 10**9 + 1]])),
    ("a fill is for an order that was not made", POOL.but(fills=[[-1, 0, 20, 15]])),
    ("a fill has no other party", POOL.but(fills=[[0, 1, 20, 15]])),
    ("a fill has no energy", POOL.but(fills=[[0, 0, -1, 15]])),
    ("a fill's price is out of range", POOL.but(fills=[[0, 0, 20, 10**9 + 1]])),
    ("more energy than was ordered", POOL.but(fills=[*POOL.fills, [0, 0, 1, 15]])),
    ("a price beyond the order's limit", POOL.but(fills=[[0, 0, 20, 9]])),
    ("the convener must sell", AUCTION.but(call=[[1, 0, 10, 30, 0, 1]])),
    ("too many orders in one slot", AUCTION.but(call=AUCTION.call * 17)),
    ("orders must be in rising slots", AUCTION.but(call=[[2, -50, 10, 30, 0, 1], *AUCTION.call])),
    ("a slot's floors must not fall", AUCTION.but(call=[*AUCTION.call, [1, -50, 9, 30, 0, 1]])),
    ("an ask below its floor", AUCTION.but(call=[[1, -50, 10, 9, 0, 1]])),
    ("an ask that rises", AUCTION.but(call=[[1, -50, 10, 30, -1, 1]])),
    ("too many sub-games, or none", AUCTION.but(call=[[1, -50, 10, 30, 0, 0]])),
    ("too many sub-games, or none", AUCTION.but(call=[[1, -50, 10, 30, 0, 51]])),
    ("too many orders in one slot", AUCTION.but(offer=AUCTION.offer * 17)),
    ("an order in a slot with no lot", AUCTION.but(offer=[[0, 50, 30, 20, 0]])),
    ("a bidder must buy", AUCTION.but(offer=[[1, 0, 30, 20, 0]])),
    ("an opening bid above its limit", AUCTION.but(offer=[[1, 50, 30, 31, 0]])),
    ("a bid that falls", AUCTION.but(offer=[[1, 50, 30, 20, -1]])),
    ("a seller other than the convener", AUCTION.but(fills=[[0, 2, 50, 20]])),
    ("a price that was never bid or asked", AUCTION.but(fills=[[0, 0, 50, 19]])),
    ("a price that was never bid or asked", AUCTION.but(call=[[1, -50, 21, 30, 0, 1]])),
    (RISING, DELIVERY.but(call=DELIVERY.call * 2)),
    ("the convener must sell", DELIVERY.but(call=[[1, 50, 10]])),
    ("an order in a slot with no lot", DELIVERY.but(offer=[[2, 50, 20]])),
    ("a claim must buy", DELIVERY.but(offer=[[1, 0, 20]])),
    ("a claim below the floor", DELIVERY.but(offer=[[1, 50, 9]])),
    ("a seller other than the convener", DELIVERY.but(fills=[[0, 2, 50, 20]])),
    ("not the agreed price", DELIVERY.but(fills=[[0, 0, 50, 19]])),
    (RISING, POOL.but(call=[[2, 20, 30], [1, 20, 30]])),
    ("an order has no energy", POOL.but(offer=[[1, 0, 10]])),
    ("two prices in one slot", POOL.but(fills=[[0, 0, 20, 15], [0, 2, 30, 16]])),
    ("not one row of equipment", CLUSTERING.but(call=[])),
    ("not one row of equipment", CLUSTERING.but(offer=PROFILES.offer)),
    ("impossible equipment", CLUSTERING.but(call=[[1, 0, 0, 0, 0]])),
    ("impossible equipment", CLUSTERING.but(offer=[[0, 1, 0, 0, 0]])),
    ("impossible equipment", CLUSTERING.but(offer=[[0, 0, 0, 3, 0]])),
    ("impossible equipment", CLUSTERING.but(offer=[[0, 0, 0, 0, -1]])),
    ("not a profile", PROFILES.but(call=PROFILES.call[::-1])),
    ("not a profile", PROFILES.but(offer=[[0, 1, 0, 5, 0], [1, 0, 0, 5, 0]])),
    ("not a profile", PROFILES.but(offer=[[0, 0, 0, 5, -1], [1, 0, 0, 5, 0]])),
    ("a profile for other slots than the call's", PROFILES.but(offer=PROFILES.offer[:1])),
    ("not two orders for each slot", STORAGE.but(call=mate(-50, slots=0))),
    ("not two orders for each slot", STORAGE.but(call=mate(-50)[1:])),
    ("orders for other slots than the call's", STORAGE.but(offer=mate(50, slots=2))),
    ("orders that do not follow from the need", STORAGE.but(offer=[[0, 51, 300, 50, 0], *mate(50)[1:]])),
    ("an impossible battery", STORAGE.but(call=mate(-50, gain=0))),
    ("an impossible battery", STORAGE.but(call=mate(-50, gain=10**6 + 1))),
    ("an impossible battery", STORAGE.but(call=mate(-50, level=-1))),
    ("an impossible battery", STORAGE.but(call=mate(-50, power_wh=-1))),
    ("an impossible battery", STORAGE.but(call=mate(-50, keep_price=10**9 + 1))),
    ("a purchase and a sale in one slot", STORAGE.but(fills=[[0, 0, 5, 100], [1, 2, 5, 250]])),
    ("a purchase at a loss", STORAGE.but(fills=[[0, 0, 500, 101]])),
    ("a sale at a loss", STORAGE.but(fills=[[1, 0, 400, 249]])),
    ("more energy than the battery allows", STORAGE.but(offer=with_battery(401))),
    ("a party must buy or sell, not both", REQUEST.but(offer=[*REQUEST.offer, [2, -50, 10, 0, 0]])),
    ("a second buyer", REQUEST.but(call=REQUEST.offer)),
    ("too many requests", REQUEST.but(offer=REQUEST.offer * 601)),
    ("no such region", REQUEST.but(offer=[[1, 50, 30, 1, 20]])),
    ("requests must rise by slot and then region, one for each", REQUEST.but(offer=REQUEST.offer * 2)),
    ("a sale by a convener that offered nothing", REQUEST.but(call=[])),
    ("a market price above the penalty price", REQUEST.but(fills=[[0, 0, 25, 11], [0, 2, 25, 30]])),
    (RISING, SHARE.but(offer=SHARE.offer * 2)),
    ("no such region", SHARE.but(offer=[[1, -50, 10, -1, 20]])),
    ("an order with no energy", SHARE.but(offer=[[1, 0, 10, 0, 0]])),
    ("no such share", SHARE.but(offer=[[1, -50, 10, 0, 51]])),
    ("no such share", SHARE.but(offer=[[1, -50, 10, 0, -1]])),
    ("not the one buyer", SHARE.but(fills=[[0, 0, 20, 10]])),
    ("not the one buyer", ESTIMATE.but(fills=[[0, 0, 20, 10], [0, 2, 20, 10]])),
    ("a share that was refused", SHARE.but(fills=[[0, 2, 19, 10]])),
    (RISING, TARIFF.but(offer=TARIFF.offer * 2)),
    ("a tariff out of range", TARIFF.but(offer=[[1, 50, -1]])),
    ("a tariff out of range", TARIFF.but(offer=[[1, 50, 10**9 // 17 + 1]])),
    ("not the tariff", TARIFF.but(fills=[[0, 0, 50, 9]])),
    ("an estimate of nothing needs no order", ESTIMATE.but(offer=[[1, 0, 0]])),
    ("a member must take any tariff", ESTIMATE.but(offer=[[1, -50, 1]])),
    (RISING, ESTIMATE.but(fills=[[0, 0, 25, 10]] * 2)),
    (RISING, PURCHASE.but(offer=PURCHASE.offer * 2)),
    ("a negative tariff", PURCHASE.but(offer=[[1, 50, 170, -1, 0, 0]])),
    ("a limit too low for the tariff", PURCHASE.but(offer=[[1, 50, 169, 10, 0, 0]])),
    ("a negative payment", PURCHASE.but(fills=[[0, 0, 50, -1]])),
    ("more than an exact estimate would earn", PURCHASE.but(fills=[[0, 0, 50, 170]])),
    ("a member must take any payment", PRODUCTION.but(offer=[[1, -50, 1, 50, 2, 0]])),
    ("an estimate out of range", PRODUCTION.but(offer=[[1, -50, 0, 10**8 + 1, 2, 0]])),
    ("an order with no energy and no estimate", PRODUCTION.but(offer=[[1, 0, 0, 0, 2, 0]])),
    ("no such kind of producer", PRODUCTION.but(offer=[[1, -50, 0, 50, 3, 0]])),
    ("no such standing", PRODUCTION.but(offer=[[1, -50, 0, 50, 2, 3]])),
    ("more than one kind or standing", PRODUCTION.but(offer=[*PRODUCTION.offer, [2, -50, 0, 50, 1, 0]])),
    ("a sale by one who is not admitted", PRODUCTION.but(offer=[[1, -50, 0, 50, 2, 1]])),
]


def refused(reason):
    return pytest.raises(PeerError, match=f"^{re.escape(reason)}$")


def test_the_sound_deals_pass():
    assert [deal.check() for deal in SOUND] == [None] * len(SOUND)


@pytest.mark.parametrize(("reason", "deal"), FAULTS, ids=lambda value: getattr(value, "stage", value))
def test_a_fault_is_refused_for_its_own_reason(reason, deal):
    with refused(reason):
        deal.check()


def test_the_clustering_rule_refuses_any_fill_by_itself():
    call, offer = np.array(CLUSTERING.call), np.array(CLUSTERING.offer)
    with refused("a trade in a deal that only forms clusters"):
        RULES["clustering"].check_fills(call, offer, np.array([[0, 0, 1, 0]]))


@pytest.mark.parametrize(
    ("ahead", "after", "reason"),
    [
        (TARIFF, PURCHASE, "a tariff other than the one it published"),
        (ESTIMATE, PRODUCTION, "an estimate other than it declared"),
    ],
)
def test_after_the_day_a_party_must_repeat_what_it_declared(ahead, after, reason):
    position = Position(DealId(Step("estimate", APRIL, 1), "ash"), RULES["estimate"], np.array(ahead.offer))
    position.fill(("ash", "birch"), np.array(ahead.fills), np.empty((0, 1), np.int64))
    orders = np.array(after.offer)
    check_declared(orders, [position], 24)
    orders[0, 3] -= 1
    with refused(reason):
        check_declared(orders, [position], 24)


def test_a_producer_must_state_its_true_standing():
    check_standing(np.array(PRODUCTION.offer), Standing.ADMITTED)
    with refused("a standing that its record does not give"):
        check_standing(np.array(PRODUCTION.offer), Standing.EXPELLED)
