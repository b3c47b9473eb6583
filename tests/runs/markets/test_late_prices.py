"""Prices that come late or change, on virtual time, against runs that had them from the start."""

import asyncio
import json
from dataclasses import dataclass, replace
from datetime import timedelta

import pytest

from tests.price_server import AWATTAR, ENERGY_CHARTS, price_rows
from tests.runs.faults.wrong_clocks import EPOCH, HOUR, play
from tests.runs.markets.test_plans import set_up
from tests.runs.markets.test_retail import with_household
from tests.support import (
    APRIL,
    FOUR,
    auction_terms,
    buyer,
    edit,
    home,
    log_of,
    retail_terms,
    rows_of,
    run_of,
    street_folder,
    street_run,
)
from wattmesh._audit.run import audit
from wattmesh_deploy.community.runs import check_covers
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.live.devices.devices import Devices
from wattmesh_node.node import Node
from wattmesh_node.settings.community import community_of, load_community
from wattmesh_node.settings.node import load_node
from wattmesh_node.settings.price_sources import NO_PRICES, PriceFeed, SourcedTariff
from wattmesh_orchestrator.accounts.tariffs import Flat, Markup, NoPricesError
from wattmesh_protocol.markets import MARKETS
from wattmesh_protocol.slots import instant_text
from wattmesh_protocol.timetable import GATE_SPACING_S, Timetable

pytestmark = pytest.mark.soak

SECOND = APRIL + timedelta(1)
PRODUCER, CONSUMER = "home-01", "home-02"


@dataclass(frozen=True)
class Changing(Flat):
    """From an instant on the simulator's clock the second day has its price. Before, another or none."""

    since: list
    before: int | None = None

    def prices(self, day):
        if day.date != SECOND or not self.since or asyncio.get_running_loop().time() >= self.since[0]:
            return super().prices(day)
        if self.before is None:
            raise NoPricesError("not yet")
        return Flat(self.before).prices(day)


def played(
    folder, late=(), hour=0, before=None, price=300_000, prepare=lambda node: node, battery_wh=0, **settings
):
    """The `late` members get the second day's import price so many hours after its start."""
    since = []

    def change(node):
        tariff = Changing(price, since, before) if node.name in late else node.site.import_tariff
        return prepare(replace(node, site=replace(node.site, import_tariff=tariff)))

    homes = [home(name, battery_wh=battery_wh) for name in FOUR]
    run = run_of(
        folder, [*map(change, homes + [buyer()] * (settings.get("markets") == MARKETS))], days=4, **settings
    )
    timetable = Timetable(run.charter, run.period)
    origin = timetable.gate(next(iter(timetable))) - GATE_SPACING_S
    since.append(run.charter.day(SECOND).start + hour * 3600 - origin)
    simulate(run, faults=settings.get("seed", 0) > 0)
    assert audit(folder).findings == []
    return run


def bills(run, name, key="bill"):
    return {line["day"]: line[key] for line in log_of(run.folder, name, "day_closed")}


def stages(run, name):
    """In which it placed orders for the second day."""
    deals = [line["deal"] for line in log_of(run.folder, name) if line["event"] in ("called", "offered")]
    return {deal.split("/")[0] for deal in deals if str(SECOND) in deal}


def assert_nobody_waited(run):
    for node in run.nodes:
        # A message takes microseconds, a wait a second or more, and each gate is on a half minute.
        assert {line["time"][17:22] for line in log_of(run.folder, node.name)} <= {"00.00", "30.00"}


@pytest.mark.parametrize("name", [PRODUCER, CONSUMER])
def test_prices_that_come_during_the_day_cost_only_the_auction(tmp_path, name):
    run = played(tmp_path / "late", [name], hour=12, battery_wh=5000)
    assert stages(run, name) == {"clustering", "storage", "pool"}
    assert_nobody_waited(run)
    settled = {"markets": ("storage", "retail"), "battery_wh": 5000}
    late, truth = played(tmp_path / "all", FOUR, hour=12, **settled), played(tmp_path / "truth", **settled)
    assert all(bills(late, name) == bills(truth, name) for name in FOUR)


@pytest.mark.parametrize("name", [PRODUCER, CONSUMER, "buyer"])
def test_a_day_without_prices_is_billed_as_if_alone_once_they_come(tmp_path, name):
    settings = {"markets": MARKETS}
    truth = played(tmp_path / "truth", **settings)
    run = played(tmp_path / "late", [name], hour=72.5, **settings)
    assert list(bills(run, name)) == ["2017-04-03", "2017-04-05", "2017-04-04", "2017-04-06"]
    assert bills(run, name)[str(SECOND)] == bills(truth, name, "bill_alone")[str(SECOND)]
    assert bills(run, name, "bill_alone") == bills(truth, name, "bill_alone")
    assert bills(run, name)["2017-04-05"] != bills(run, name, "bill_alone")["2017-04-05"]
    assert_nobody_waited(run)


@pytest.mark.parametrize("seed", [0, 1, 2], ids=["without faults", "faults 1", "faults 2"])
def test_a_simulated_batterys_later_days_wait_for_the_earlier_prices(tmp_path, seed):
    truth = played(tmp_path / "truth", battery_wh=20_000)
    run = played(tmp_path / "late", [PRODUCER], hour=60, battery_wh=20_000, seed=seed)
    assert list(bills(run, PRODUCER, "bill_alone").items()) == list(
        bills(truth, PRODUCER, "bill_alone").items()
    )


@pytest.mark.parametrize("is_steered", [False, True])
def test_a_real_batterys_later_days_are_settled_without_the_earlier_prices(tmp_path, monkeypatch, is_steered):
    # The books take it for steered, and so model it, though there is no broker to steer it by.
    monkeypatch.setattr("wattmesh_node.books.bookkeeper.BATTERY", "modelled")
    monkeypatch.setattr(Devices, "is_controlled", lambda _, name: is_steered and name == "modelled")

    def publish(hours):
        rows = (f"{instant_text(int(EPOCH + hour * HOUR))},0.3\n" for hour in hours)
        (tmp_path / "prices.csv").write_text("timestamp,price\n" + "".join(rows))

    async def story(street):
        publish(hour for hour in range(-24, 300) if hour // 24 != 1)
        tariff = f'import = {{ file = "{tmp_path / "prices.csv"}" }}\nexport = 0.08'
        set_up(tmp_path, PRODUCER, tariff, "[battery]\ncapacity_kwh = 40")
        street.community = load_community(tmp_path)
        street.start()
        await street.until(80)
        assert street.closed(PRODUCER) == [0, 2] and audit(tmp_path).findings == []
        await street.stop(PRODUCER)
        publish(range(-24, 300))
        street.start(PRODUCER)

    assert play(tmp_path, story, until=100).closed(PRODUCER) == [0, 2, 1, 3]
    offered = [line["deal"] for line in log_of(tmp_path, PRODUCER) if line["event"] in ("called", "offered")]
    assert any(deal.startswith("pool/2017-04-05") for deal in offered) and audit(tmp_path).findings == []


@pytest.mark.parametrize("battery_wh", [0, 5000])
def test_a_day_that_still_awaits_its_prices_passes_the_audit(cli, tmp_path, monkeypatch, battery_wh):
    # As if the daemons were stopped after their last step.
    monkeypatch.setattr(Node, "_finish", lambda self: asyncio.sleep(0))
    run = played(tmp_path / "late", [PRODUCER], hour=1000, battery_wh=battery_wh)
    assert len(bills(run, PRODUCER)) == (1 if battery_wh else 3) and len(bills(run, CONSUMER)) == 4
    assert (
        "not yet closed: home-01" in " ".join(audit(run.folder).notes) and cli("report", run.folder).code == 0
    )


def test_a_battery_that_knows_only_a_day_of_prices_never_costs_its_owner(tmp_path, feed):
    def priced(node):
        source = PriceFeed(feed.url + ENERGY_CHARTS, tmp_path / "unused")
        tariffs = (
            SourcedTariff(source, NO_PRICES, Markup(200_000)),
            SourcedTariff(source, NO_PRICES, Markup()),
        )
        return home(node.name, battery_wh=8000, tariffs=tariffs)

    run = street_run(tmp_path / "run", days=14, edit=priced, markets=("storage",))
    check_covers(run.charter, run.nodes, run.period)
    simulate(run)
    assert audit(run.folder).findings == [] and len(feed.requests) == 1
    assert bills(run, PRODUCER) != bills(run, PRODUCER, "bill_alone")


def test_a_day_keeps_the_prices_that_it_was_opened_with(tmp_path):
    truth = played(tmp_path / "truth")
    run = played(tmp_path / "changed", FOUR, hour=12, before=300_000, price=90_000)
    assert all(bills(run, name)[str(SECOND)] == bills(truth, name)[str(SECOND)] for name in FOUR)


def test_day_ahead_prices_cost_only_the_week_ahead_auction(tmp_path):
    both = auction_terms(horizons=("week-ahead", "day-ahead"))
    run = played(tmp_path / "late", [CONSUMER], hour=-11, auction=both)
    assert "week-ahead" in stages(run, PRODUCER) - stages(run, CONSUMER) and "pool" in stages(run, CONSUMER)
    assert_nobody_waited(run)


@pytest.mark.parametrize("loop", ["averaged", "paper"])
def test_a_member_without_prices_plans_alone_and_passes_on_the_others_sums(tmp_path, loop):
    terms = {"markets": ("retail",), "retail": retail_terms(loop=loop, rounds=12)}
    run = played(tmp_path / "late", [CONSUMER], hour=12, prepare=with_household, **terms)
    planned = {name: [line["day"] for line in log_of(run.folder, name, "planned")] for name in FOUR}
    assert all(str(SECOND) in days for days in planned.values())
    assert [name for name in FOUR if log_of(run.folder, name, "sat_out")] == [CONSUMER]
    assert_nobody_waited(run)


def street_with(folder, source):
    street = street_folder(folder, days=6)
    for settings in street.glob("nodes/*/node.toml"):
        edit(settings, "import = 0.30", f"import = {{ {source}, margin = 0.2 }}")
        edit(settings, "export = 0.08", f"export = {{ {source} }}")
    return street


@pytest.mark.parametrize(("command", "path"), [("simulate", ENERGY_CHARTS), ("emulate", AWATTAR)])
def test_a_replay_fetches_its_period_once(cli, tmp_path, feed, command, path):
    period = ("--start", APRIL, "--days", 2)
    by_file = street_with(tmp_path / "by-file", 'file = "../../p.csv"')
    start = load_community(by_file).charter.day(APRIL).start
    (by_file / "p.csv").write_text(price_rows(start, start + 2 * 86400))
    by_feed = street_with(tmp_path / "by-feed", f'url = "{feed.url}{path}"')
    assert cli("simulate", by_file, *period, "--out", tmp_path / "truth").code == 0
    assert cli(command, by_feed, *period, "--out", tmp_path / "run").code == 0
    assert rows_of(tmp_path / "run/bills.csv") == rows_of(tmp_path / "truth/bills.csv")
    assert len(feed.requests) == 1

    feed.is_published = lambda at: at != start + 86400 + 3600
    refused = cli(command, by_feed, "--start", APRIL, "--days", 3, "--out", tmp_path / "gap")
    assert refused.code == 2 and "no prices for some or all of 2017-04-04" in " ".join(refused.err.split())


def test_a_tariff_with_no_file_is_staged_without_asking_its_feed(cli, tmp_path, feed):
    street = street_with(tmp_path / "street", f'url = "{feed.url}{AWATTAR}"')
    assert cli("deploy", street, "compose", "--out", tmp_path / "out").code == 0
    service = next(
        iter(json.loads((tmp_path / "out/compose.yaml").read_text().split("\n", 1)[1])["services"])
    )
    staged = tmp_path / "out" / service / "nodes/member"
    tariff = load_node(staged, community_of(staged), live=True).site.import_tariff
    assert (tariff.source.url, tariff.source.cache.parent, feed.requests) == (feed.url + AWATTAR, staged, [])
