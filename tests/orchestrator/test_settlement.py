from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from wattmesh_orchestrator.accounts.bound import trading_bound
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.arithmetic.sharing import share_out
from wattmesh_orchestrator.auction.claims import claims_on, spare_for, within_contracts
from wattmesh_orchestrator.auction.delivery import DeliveryRule
from wattmesh_protocol.tables import TRADE
from wattmesh_protocol.units import MAX_WH

ENERGIES = st.integers(0, 20) | st.integers(0, MAX_WH)


@given(
    st.lists(ENERGIES, min_size=3, max_size=3), st.lists(st.tuples(st.integers(0, 2), ENERGIES), min_size=1)
)
def test_shares_follow_the_largest_remainders(available, claims):
    expected = {}
    for group, has in enumerate(available):
        own = {row: claim for row, (of, claim) in enumerate(claims) if of == group}
        given_wh = min(has, sum(own.values()))
        exact = {row: Fraction(claim * given_wh, sum(own.values()) or 1) for row, claim in own.items()}
        odd = given_wh - sum(map(int, exact.values()))
        lucky = sorted(exact, key=lambda row: -(exact[row] % 1))[:odd]
        expected |= {row: int(share) + (row in lucky) for row, share in exact.items()}
    groups, wanted = np.array(claims).T
    assert share_out(np.array(available), wanted, groups).tolist() == [
        expected[row] for row in sorted(expected)
    ]


@pytest.mark.parametrize(
    ("spare_wh", "lacking_wh", "delivered"),
    [
        (9000, 9000, [[1, 600, 15], [1, 200, 20], [2, 200, 10]]),
        (500, 9000, [[1, 300, 15], [1, 100, 20], [2, 100, 10]]),
        (9000, 400, [[1, 300, 15], [1, 100, 20], [2, 200, 10]]),
        (300, 400, [[1, 150, 15], [1, 50, 20], [2, 100, 10]]),
    ],
)
def test_contracts_deliver_the_lesser_of_both_meters(spare_wh, lacking_wh, delivered):
    first, second = np.array([[0, 600, 15], [0, 200, 20]]), np.array([[0, 200, 10]])
    call = spare_for(np.concatenate([first, second]), np.array([spare_wh]))
    offers = [claims_on([call], [held], np.array([lacking_wh]))[0] for held in (first, second)]
    assert (
        DeliveryRule("auction").decide(call, offers)[:, [TRADE.buyer, TRADE.energy_wh, TRADE.price]].tolist()
        == delivered
    )


ROWS = st.lists(st.tuples(st.integers(0, 2), st.integers(1, 9), st.integers(-1, 1)), max_size=8)


@given(ROWS, ROWS)
def test_claims_are_within_contracts_as_plain_sums_say(claims, contracts):
    def energy_wh(rows, place):
        return sum(wh for slot, wh, price in rows if (slot, price) == place)

    expected = all(energy_wh(claims, (s, p)) <= energy_wh(contracts, (s, p)) for s, _, p in claims)
    assert within_contracts(*(np.array(rows, int).reshape(-1, 3) for rows in (claims, contracts))) == expected


@given(
    st.lists(st.tuples(st.dictionaries(st.integers(0, 2), st.integers(-1, 1)), ROWS), min_size=1, max_size=4),
    st.lists(st.integers(0, 20), min_size=3, max_size=3),
)
def test_a_buyer_claims_of_each_seller_only_the_contracts_that_its_call_reaches(sellers, lacking_wh):
    reached = [
        (seller, slot, wh, price)
        for seller, (floors, contracts) in enumerate(sellers)
        for slot, wh, price in contracts
        if slot in floors and price >= floors[slot]
    ]
    _, slots, wanted_wh, _ = np.array(reached, int).reshape(-1, 4).T
    expected = [[] for _ in sellers]
    shares = share_out(np.array(lacking_wh), wanted_wh, slots)
    for (seller, slot, _, price), share in zip(reached, shares, strict=True):
        expected[seller] += [[slot, share, price]] if share else []

    calls = [[(slot, -1, floor) for slot, floor in floors.items()] for floors, _ in sellers]
    held = [contracts for _, contracts in sellers]
    tables = ([np.array(rows, int).reshape(-1, 3) for rows in side] for side in (calls, held))
    assert [claims.tolist() for claims in claims_on(*tables, np.array(lacking_wh))] == expected


def test_a_claim_must_match_a_contract_in_slot_price_and_size():
    contracts = np.array([[3, 100, 15], [3, 50, 15]])
    assert within_contracts(np.array([[3, 150, 15]]), contracts)
    assert not any(within_contracts(np.array([c]), contracts) for c in ([3, 151, 15], [3, 1, 14], [4, 1, 15]))


@given(
    st.lists(
        st.tuples(st.integers(-50, 50), st.integers(-20, 40), st.integers(-20, 40)), min_size=1, max_size=8
    ),
    st.integers(0, 10),
)
def test_the_bound_is_the_optimum_of_a_linear_programme(members, fee):
    meters = [
        MeteredDay(*np.array([[max(net, 0)], [max(-net, 0)], [buy], [sell]])) for net, buy, sell in members
    ]
    costs = [-(buy - fee) if net > 0 else sell for net, buy, sell in members]
    signs = [[1 if net > 0 else -1 for net, _, _ in members]]
    best = linprog(costs, A_eq=signs, b_eq=[0], bounds=[(0, abs(net)) for net, _, _ in members])
    assert trading_bound(meters, fee).saving == round(-best.fun)
