"""Work that keeps only figures has the flows of a full, audited run."""

import random
from dataclasses import replace
from datetime import date, timedelta

import msgspec
import pytest

from tests.runs.markets.test_retail import with_household
from tests.support import APRIL, auction_terms, cooperative_terms, home, retail_terms, run_of, street
from wattmesh._audit.run import audit
from wattmesh._results.csv_files import flows_text
from wattmesh._results.figures import totals_of
from wattmesh._results.totals import Totals
from wattmesh_deploy.community.runs import open_run
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_orchestrator.accounts.tariffs import Flat
from wattmesh_protocol.charter import Amendment
from wattmesh_protocol.markets import HORIZONS, MARKETS

CLOCK_CHANGE = date(2017, 3, 11)


def any_node(chance, number, *, has_devices):
    tariffs = (
        Flat(chance.choice([200_000, 300_000, 420_000])),
        Flat(chance.choice([-10_000, 80_000, 150_000])),
    )
    readings, battery_wh = chance.choice(list(street().values())), chance.choice([0, 4000 * has_devices])
    node = home(f"h{number}", chance.choice(["past", "perfect"]), battery_wh, readings, tariffs)
    node = replace(node, funds=chance.choice([None, None, 10**9]), auctions_at_once=chance.choice([1, 100]))
    return with_household(node) if has_devices and chance.random() < 0.25 else node


def any_run(folder, seed):
    chance = random.Random(seed)
    count, days = (35, 2) if seed % 10 == 9 else (chance.randint(2, 7), 4)
    start, has_devices = chance.choice([APRIL, CLOCK_CHANGE]), count < 10 and chance.random() < 0.6
    nodes = [any_node(chance, number, has_devices=has_devices) for number in range(count)]
    auction = auction_terms(
        firm=chance.random() < 0.25,
        in_proportion=chance.random() < 0.5,
        horizons=tuple(horizon for horizon in HORIZONS if chance.random() < 0.5) or ("day-ahead",),
    )
    retail = retail_terms(rounds=8, price=chance.choice(["marginal", "median", 190_000]))
    changes = [{}, {"h0": {"joins": start + timedelta(1)}}, {"h1": {"leaves": start + timedelta(2)}}]
    run = run_of(
        folder / "first",
        nodes,
        start,
        days,
        chance.choice(changes),
        markets=tuple(market for market in MARKETS if chance.random() < 0.75),
        fee=chance.choice([0, 30_000]),
        cooperative=cooperative_terms(trial_days=chance.choice([0, 2]), shielded=chance.random() < 0.5),
        auction=auction,
        retail=retail,
        seed=seed,
        signed=False,
    )
    amendment = Amendment(start + timedelta(1), 1, msgspec.msgpack.encode({"fee": 10_000}), "", (), ())
    charter = msgspec.structs.replace(run.charter, amendments=(amendment,) * (chance.random() < 0.3))
    return open_run(folder / "run", charter, run.nodes, run.period)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(10, 40))]
)
def test_any_community_has_the_flows_and_totals_of_its_full_run(tmp_path, seed):
    run, full, direct, totals = any_run(tmp_path, seed), [], [], Totals()
    simulate(run)
    assert audit(run.folder, lambda day: (full.append(flows_text(day)), totals.add(day))).passed
    figures = totals_of(run.charter, run.nodes, run.period, lambda day: direct.append(flows_text(day)))
    assert direct == full and len(full) == run.period.days
    assert replace(figures, charter=None) == replace(totals, charter=None)
