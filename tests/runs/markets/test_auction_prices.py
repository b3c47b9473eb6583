"""Auctions that find a price: what they save, how prices move, and strategies of the user's."""

from datetime import date
from itertools import islice

import numpy as np
import pytest

import wattmesh
from benchmarks import auction_savings
from tests.runs.explain.support import explained, text_of
from tests.support import APRIL, rows_of
from wattmesh_protocol.slots import Period

PRICES = {"import_price": 0.30, "export_price": 0.08}
SPRING = Period(date(2017, 3, 1), 21)


@pytest.mark.parametrize(
    "figures",
    [
        auction_savings.where_tariffs_differ,
        auction_savings.firm_week,
        # A firm contract is a bet, so only a long run is sure to leave every member better off.
        lambda: islice(auction_savings.firm(SPRING), 1),
        lambda: auction_savings.with_equal_tariffs(SPRING),
        pytest.param(lambda: auction_savings.firm(auction_savings.LONG), marks=pytest.mark.soak),
    ],
    ids=["differing tariffs", "a firm week", "firm in spring", "equal tariffs", "firm for 334 days"],
)
def test_the_measured_street_saves_what_it_should(figures):
    assert not [str(figure) for figure in figures() if figure.is_missed]


def sun_and_mill(days, **settings):
    """Sun is scarce in even hours, and plenty in odd ones."""
    pair = wattmesh.Community("UTC", **settings)
    pair.add("sun", APRIL, [0] * 24 * days, [0.2, 5] * 12 * days, **PRICES)
    pair.add("mill", APRIL, [1] * 24 * days, **PRICES)
    for name in pair.members:
        pair.set_forecast(name, "perfect")
    return pair


def auction_prices(result):
    flows = result.flows
    is_bought = (flows["market"] == "auction") & (flows["energy_kwh"] > 0)
    return flows["amount"][is_bought] / flows["energy_kwh"][is_bought]


def test_beside_the_pool_prices_rise_when_sun_is_scarce_and_fall_when_it_is_not():
    scarce, plenty = auction_prices(sun_and_mill(5).simulate()).reshape(5, 12, 2).mean(axis=1).T
    assert scarce[-1] > scarce[0] and plenty[-1] < plenty[0] and scarce[-1] > plenty[-1] + 0.02


def test_a_strategy_is_held_only_to_the_tariffs():
    for bid, paid in ((0.28, 0.28), (0.50, 0.30)):
        pair = sun_and_mill(1)
        pair.set_strategy("mill", lambda situation, bid=bid: {"limit": bid, "opening": bid})
        assert auction_prices(pair.simulate()) == pytest.approx([paid] * 24)


def test_a_strategy_sees_what_it_won_and_paid_and_changes_nothing_by_looking():
    pair, seen = sun_and_mill(3), []
    usual = pair.simulate().flows
    pair.set_strategy("mill", lambda situation: seen.append(situation) or {})
    assert np.array_equal(pair.simulate().flows["amount"], usual["amount"])
    first, *_, last = seen
    assert not len(first.past.time) and first.worth_buying == pytest.approx([0.245] * 24)
    paid = usual["amount"][(usual["market"] == "auction") & (usual["node"] == "mill")]
    past = last.past
    assert past.time.tolist() == np.unique(usual["slot_start"])[:48].tolist()
    assert past.won_kwh.tolist() == [0.2, 1] * 24 and past.won_kwh * past.price == pytest.approx(paid[:48])
    # The second day is still running, so its contracts have not delivered yet.
    assert past.paid == pytest.approx([*paid[:24], *[0] * 24]) and past.delivered_kwh.sum() == pytest.approx(
        14.4
    )


def test_init_makes_a_firm_street_whose_stories_say_how_sure_a_member_was(cli, tmp_path, street_files):
    flags = "--meters", *street_files[:4], "--timezone", "America/Los_Angeles", "--firm"
    flags += "--import-price", 0.30, "--export-price", 0.08
    refused = cli("init", tmp_path / "street", *flags, "--markets", "retail")
    assert refused.code == 2 and 'Add "auction" to --markets' in refused.err
    assert cli("init", tmp_path / "street", *flags, "--markets", "auction").code == 0
    run = tmp_path / "run"
    assert cli("simulate", tmp_path / "street", "--start", APRIL, "--days", 1, "--out", run).code == 0
    assert {row["market"] for row in rows_of(run / "flows.csv")} == {"auction", "utility"}
    buyer, seller = (text_of(explained(cli, run, f"{APRIL} 12:00", name)) for name in ("home-02", "home-01"))
    assert "a kWh too many would earn only 0.08" in buyer and "It was 10% sure to lack" in buyer
    assert "and bid up to 0.102" in buyer and "and asked at least 0.278" in seller
    assert "more than it would need on a typical day" in buyer


def test_a_story_says_what_the_pool_would_have_given(cli, tmp_path):
    pair = sun_and_mill(3)
    pair.set_strategy("sun", lambda situation: {"floor": 0.1})
    pair.simulate(out=tmp_path)
    buyer, seller = (text_of(explained(cli, tmp_path, "2017-04-05 12:00", name)) for name in ("mill", "sun"))
    assert (
        "A kWh that it lacked was worth 0.2615 to it. It expected the pool to fill 35% of its order "
        "at 0.19, and for the rest its utility would charge 0.30."
    ) in buyer
    assert "Its own strategy set its floor to 0.10." in seller and "strategy" not in buyer
