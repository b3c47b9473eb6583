"""Lies on the real node code, with what `init` writes."""

import json
from functools import cache

import pytest

from tests.runs.markets.test_street import TARIFFS
from wattmesh import Community, InputError
from wattmesh._studies import honesty
from wattmesh._studies.honesty import Case, gain_percent
from wattmesh_protocol.slots import Period

play = cache(honesty.play)
PRODUCER, CONSUMER = ("home-01",), ("home-02",)


def gain(case):
    return gain_percent(case, play(case), play(Case(case.market)))


@pytest.mark.soak
@pytest.mark.parametrize(
    ("case", "most"),
    [
        (Case("pool", "export price", 0.99, PRODUCER), 2),
        (Case("pool", "import price", 0.65, CONSUMER), 2),
        (Case("auction and pool", "export price", 0.5, ("home-01", "home-03")), 2),
        (Case("auction and pool", "export price", 0.5, PRODUCER), 10),
        (Case("auction and pool", "import price", 1.5, CONSUMER), 2),
        (Case("auction and pool", "forecast", 1.3, PRODUCER), 10),
        (Case("auction and pool", "forecast", 2, PRODUCER), 10),
        (Case("cooperative, exact forecasts", "estimate", 1.3, PRODUCER), 0),
    ],
    ids=str,
)
def test_a_lie_gains_next_to_nothing(case, most):
    assert gain(case) <= most and not play(Case(case.market)).named


@pytest.mark.soak
@pytest.mark.parametrize(
    "case",
    [
        Case("auction and pool", "forecast", 10, PRODUCER),
        Case("auction and pool", "skipped deliveries", 1, PRODUCER),
        Case("auction and pool", "skipped deliveries", 1, CONSUMER),
        Case("pool", "rivals left out", 1, PRODUCER),
        Case("pool", "readings", 1.5, PRODUCER),
        Case("cooperative", "estimate", 10, PRODUCER),
    ],
    ids=str,
)
def test_the_audit_names_the_liar_alone(case):
    assert play(case).named == set(case.liars)


@pytest.mark.soak
def test_the_auction_costs_no_member_a_tenth_and_the_street_nothing():
    both, pool = play(Case("auction and pool")).savings, play(Case("pool")).savings
    assert all(both[name] >= 0.9 * pool[name] > 0 for name in pool)
    # Shares of the pool are rounded to the Wh.
    assert both.total() == pytest.approx(pool.total(), rel=1e-4)


def test_the_study_prints_each_lies_best_gain_and_draws_them(cli, tmp_path, monkeypatch):
    lie = honesty.LIES["import price"]._replace(sizes=(0.4,))
    kept = ("pool", "pool, tariffs differ", "auction and pool")
    markets = {
        name: honesty.MARKETS[name]._replace(lies=("import price",) * (name == "pool")) for name in kept
    }
    monkeypatch.setitem(honesty.LIES, "import price", lie)
    monkeypatch.setattr(honesty, "MARKETS", markets)
    monkeypatch.setattr(honesty, "PERIOD", Period(honesty.PERIOD.first, 1))
    ended = cli("study", "honesty", "--json", "--out", tmp_path / "charts")
    alone, together, *_, street, median = json.loads(ended.out)["figures"]
    assert alone["measured"] <= 0 and together["measured"] <= 0 and "not detected" in alone["note"]
    # The pool rounds each share by itself.
    assert street["measured"] == pytest.approx(100, abs=0.05) and 50 < median["measured"] < 100
    assert (tmp_path / "charts/honesty.png").exists()


@pytest.mark.parametrize("markets", ["retail", "retail,association"])
def test_init_warns_of_a_papers_rule_that_rewards_a_lie(cli, tmp_path, street_files, markets):
    ended = cli("init", tmp_path / "new", "--meters", *street_files[:2], *TARIFFS, "--markets", markets)
    assert ended.code == 0 and ("rewards a false" in ended.out) == ("association" in markets)


@pytest.mark.parametrize(("rule", "paid"), [("marginal", 0.25), ("median", 0.19), (0.21, 0.21)])
def test_the_python_api_takes_the_pools_price(rule, paid):
    street = Community("UTC", markets=["retail"], pool_price=rule, in_proportion=True)
    street.add("roof", "2024-05-01", [0] * 24, [1] * 24, import_price=0.3, export_price=0.08)
    street.add("shop", "2024-05-01", [1] * 24, import_price=0.42, export_price=0.08)
    street.add("shed", "2024-05-01", [0] * 24, import_price=0.3, export_price=0.08)
    assert street.simulate().bills["bill"].tolist() == pytest.approx([-24 * paid, 0, 24 * paid])


def test_the_python_api_refuses_an_unknown_pool_price():
    with pytest.raises(InputError, match="median"):
        Community("UTC", pool_price="mean")
