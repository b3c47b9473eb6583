"""Prices that a source lacks when they are needed, on virtual time, against runs that had them all."""

import asyncio
import json
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pytest

from tests.price_server import per_mwh
from tests.runs.billing.support import invoice, text_of, write_billing
from tests.runs.markets.test_late_prices import CONSUMER, PRODUCER, SECOND, bills, stages, street_with
from tests.support import APRIL, FOUR, home, log_of, rows_of, run_of
from wattmesh._audit.run import audit
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.page.overview import overview
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.price_sources import NO_PRICES, PriceFeed, SourcedTariff
from wattmesh_orchestrator.accounts.tariffs import UNKNOWN, Markup, Series
from wattmesh_protocol.timetable import GATE_SPACING_S, Timetable


@dataclass(eq=False)
class Arriving(SourcedTariff):
    """It knows what `published` gives for the time on the simulator's clock."""

    published: object = None

    @property
    def known(self):
        return self.published()

    @known.setter
    def known(self, _):
        pass


def played(folder, name, lacking=(0, 0), until_h=0, *, fills_gaps=False, battery_wh=0, shift=0, on_come=None):
    """These hours of the second day have their prices only so many hours after its start."""
    clock = []

    def published():
        values = np.array([1000 * per_mwh(at) for at in range(start - 86400, start + 5 * 86400, 900)])
        values[96:192] = values[95] if shift is None else values[96:192] + shift
        if clock and asyncio.get_running_loop().time() < clock[0]:
            values[96 + 4 * lacking[0] : 96 + 4 * lacking[1]] = UNKNOWN
        elif clock and on_come:
            on_come(source)
        return Series("feed", start - 86400, 900, values)

    source = PriceFeed("http://127.0.0.1", folder / "unused", fills_gaps)
    start = run_of(folder.with_name(f"{folder.name}-clock"), [home(name)], days=2).charter.day(SECOND).start
    tariffs = [
        Arriving(source, NO_PRICES, Markup(m), is_live=True, published=published) for m in (200_000, 0)
    ]
    homes = [home(own, battery_wh=battery_wh, **{"tariffs": tariffs} if own == name else {}) for own in FOUR]
    run = run_of(folder, homes, days=4)
    timetable = Timetable(run.charter, run.period)
    clock.append(start + until_h * 3600 - timetable.gate(next(iter(timetable))) + GATE_SPACING_S)
    simulate(run)
    clock.clear()
    assert audit(folder).findings == []
    return run


def last_bills(run, name, key="bill"):
    anew = {line["day"]: line[key] for line in log_of(run.folder, name) if line["event"] == "day_closed_anew"}
    return bills(run, name, key) | anew


def test_a_member_whose_last_hour_comes_a_day_late_takes_part_and_is_billed_by_the_true_price(tmp_path):
    truth, run = played(tmp_path / "truth", CONSUMER), played(tmp_path / "late", CONSUMER, (23, 24), 12)
    assert stages(run, CONSUMER) == stages(truth, CONSUMER) >= {"day-ahead", "pool"}
    assert not log_of(run.folder, CONSUMER, "sat_out")
    assert all(bills(run, name) == bills(truth, name) for name in FOUR)


def test_no_contract_and_no_bill_rests_on_a_guess_that_nobody_asked_for(tmp_path):
    truth, run = played(tmp_path / "truth", CONSUMER), played(tmp_path / "late", CONSUMER, (23, 24), 40)
    assert [line["day"] for line in log_of(run.folder, CONSUMER, "day_awaits_prices")] == [str(SECOND)]
    assert bills(run, CONSUMER)[str(SECOND)] == bills(truth, CONSUMER, "bill_alone")[str(SECOND)]


@pytest.mark.parametrize(
    ("name", "battery_wh", "shift"), [(CONSUMER, 0, -120_000), (PRODUCER, 0, 120_000), (PRODUCER, 5000, 0)]
)
def test_a_day_that_was_billed_on_a_guess_is_settled_again_when_its_prices_come(
    tmp_path, name, battery_wh, shift
):
    """Some of the trades that suited the guess would lose at the true prices."""
    terms = {"fills_gaps": True, "battery_wh": battery_wh, "shift": shift}
    truth, run = (
        played(tmp_path / "truth", name, **terms),
        played(tmp_path / "late", name, (0, 24), 40, **terms),
    )
    assert "pool" in stages(run, name) and "day-ahead" not in stages(run, name)
    assert [line["slots"] for line in log_of(run.folder, name, "prices_guessed")] == [24]
    assert (
        bills(run, name, "bill_alone")
        != bills(truth, name, "bill_alone")
        == last_bills(run, name, "bill_alone")
    )
    first, last = (
        [float(of(run, name, key)[str(SECOND)]) for key in ("bill", "bill_alone")]
        for of in (bills, last_bills)
    )
    assert first[0] < first[1] and last[0] <= last[1]


def guessed_days(cli, run):
    stated = json.loads(cli("statement", run.folder, "--json").out)["members"]
    return {name: own["guessed_days"] for name, own in stated.items() if own["guessed_days"]}


def test_a_statement_the_page_and_an_invoice_say_that_prices_are_guessed(cli, tmp_path, monkeypatch):
    run = played(tmp_path / "run", CONSUMER, (0, 24), 999, fills_gaps=True)
    told = f"Some prices of {SECOND} were missing"
    assert cli("statement", run.folder).out.count(told) == 1
    page = overview(run.node_folder(CONSUMER) / "ledger.db", SECOND, None)
    assert told in " ".join(page["month"]["caveats"])
    assert guessed_days(cli, run) == {CONSUMER: [str(SECOND)]}
    monkeypatch.setattr("wattmesh._billing.books.is_over", lambda *_: True)
    invoice(cli, run.folder, "2017-04", write_billing(tmp_path / "treasurer", FOUR), out := tmp_path / "out")
    marked = [name for name in FOUR if "prices are estimated" in text_of(out / f"2017-04-{name}.pdf")]
    assert marked == [CONSUMER] and told in cli("statement", run.folder).out


def test_a_guess_that_turns_out_right_is_no_longer_called_one(cli, tmp_path):
    run = played(tmp_path / "run", CONSUMER, (0, 24), 40, fills_gaps=True, shift=None)
    assert log_of(run.folder, CONSUMER, "prices_guessed") and not guessed_days(cli, run)


def test_true_prices_replace_a_guess_also_where_the_member_has_since_stopped_guessing(tmp_path):
    """As when it mends its settings, and takes `gaps` out, once the day has been billed."""
    terms = {"fills_gaps": True, "shift": -120_000}
    truth = played(tmp_path / "truth", CONSUMER, **terms)

    def take_gaps_out(feed):
        object.__setattr__(feed, "fills_gaps", False)

    run = played(tmp_path / "late", CONSUMER, (0, 24), 40, on_come=take_gaps_out, **terms)
    assert bills(run, CONSUMER, "bill_alone") != bills(truth, CONSUMER, "bill_alone")
    assert last_bills(run, CONSUMER, "bill_alone") == bills(truth, CONSUMER, "bill_alone")


@pytest.mark.parametrize("lacking", [0, 1, 2], ids=["first", "middle", "last"])
def test_a_replay_fills_any_day_that_its_feed_lacks_with_the_last_price(cli, tmp_path, feed, lacking):
    street = street_with(tmp_path / "street", f'url = "{feed.url}/price?bzn=DE-LU", gaps = "previous"')
    day = load_community(street).charter.day(APRIL + timedelta(lacking))
    feed.is_published = lambda at: not day.start <= at < day.end
    assert cli("simulate", street, "--start", APRIL, "--days", 3, "--out", tmp_path / "run").code == 0
    price = per_mwh(day.start - 900) / 1000
    flows = [row for row in rows_of(tmp_path / "run/flows.csv") if row["market"] == "utility"]
    own = [row for row in flows if day.slot_name(0) <= row["slot_start"] < day.slot_name(24)]
    paid = [(float(row["energy_kwh"]), float(row["amount"])) for row in own]
    assert len(paid) > 24
    assert all(amount == pytest.approx(kwh * (price + 0.2 * (kwh > 0)), abs=1e-6) for kwh, amount in paid)
