"""Hosts with wrong clocks. Most are wrong while no gate falls, so their bills must be those of right ones."""

from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from tests.runs.faults.wrong_clocks import DAY, EPOCH, HOUR, play
from tests.support import APRIL, edit, log_of, rows_of
from wattmesh._audit.run import audit
from wattmesh_node.ledger.backup import back_up, restore
from wattmesh_node.live.meters.meter import LiveMeter
from wattmesh_node.live.meters.wiring import REGISTER
from wattmesh_node.runtime.logs import ThrottledLog, silent_log
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_node
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.signing import Signer
from wattmesh_protocol.slots import trading_day

ONE, TWO, THREE = "home-01", "home-02", "home-03"
IN_1970 = -EPOCH
SHIFTS = {"1970": IN_1970, "a day ahead": DAY, "a month ahead": 30 * DAY, "a day behind": -DAY}
slow = pytest.mark.daemons


def shifts(quick, *others):
    return pytest.mark.parametrize("shift", [*quick, *(pytest.param(name, marks=slow) for name in others)])


def results(cli, street):
    verdict = audit(street.folder)
    assert verdict.passed and not verdict.named
    assert cli("report", street.folder).code == 0
    statements = [cli("statement", street.folder, "--month", month).out for month in ("2017-04", "2017-05")]
    return rows_of(street.folder / "bills.csv"), rows_of(street.folder / "flows.csv"), statements


@pytest.fixture
def is_right(cli, tmp_path_factory, on_right_clocks):
    def check(street):
        if (members := len(street.names)) not in on_right_clocks:

            async def story(street):
                street.start()

            on_right_clocks[members] = results(
                cli, play(tmp_path_factory.mktemp("right") / "s", story, members)
            )
        assert results(cli, street) == on_right_clocks[members]
        return True

    return check


@pytest.fixture(scope="module")
def on_right_clocks():
    return {}


@shifts(["a month ahead"], "1970", "a day ahead")
def test_a_host_that_boots_on_a_wrong_clock_waits_says_why_and_goes_on_when_it_is_set(
    tmp_path, is_right, shift
):
    async def story(street):
        street.start()
        await street.until(30)
        await street.stop(ONE)
        street.ahead_s[ONE], written = SHIFTS[shift], street.written(ONE)
        street.start(ONE)
        await street.until(36)
        (trouble,) = street.clock_troubles(ONE)
        assert ("founding" if shift == "1970" else "home-02, home-03") in trouble
        assert street.status(ONE).stalled and street.written(ONE) == written
        assert street.status(TWO).clocks_off == [ONE] and not street.clock_troubles(TWO)
        street.ahead_s[ONE] = 0
        await street.until(36.3)
        assert not street.clock_troubles(ONE)

    street = play(tmp_path / "s", story)
    assert len(log_of(street.folder, ONE, "clock_wrong")) == 1 and is_right(street)


@shifts([], "a month ahead")
def test_a_clock_that_jumps_while_the_node_runs_closes_no_day(tmp_path, is_right, shift):
    async def story(street):
        street.start()
        await street.until(30)
        street.ahead_s[ONE] = SHIFTS[shift]
        await street.until(36)
        assert street.closed(ONE) == [0] and street.clock_troubles(ONE)
        street.ahead_s[ONE] = 0

    assert is_right(play(tmp_path / "s", story))


@shifts([], "1970", "a month ahead")
def test_a_first_start_on_a_wrong_clock_does_not_fix_the_first_day(tmp_path, is_right, shift):
    async def story(street):
        street.ahead_s[ONE] = SHIFTS[shift] + 6 * HOUR
        street.start(ONE)
        await street.until(-6)
        await street.stop()
        street.ahead_s[ONE] = 0
        street.start()

    assert is_right(play(tmp_path / "s", story))


@slow
def test_a_whole_street_that_boots_in_1970_waits(tmp_path, is_right):
    async def story(street):
        street.start()
        await street.until(30)
        await street.stop()
        street.ahead_s = dict.fromkeys(street.names, IN_1970)
        street.start()
        await street.until(33)
        assert all("founding" in street.clock_troubles(name)[0] for name in street.names)
        street.ahead_s[ONE] = 0
        await street.until(34)
        assert not street.clock_troubles(ONE), "two that are in 1970 do not outvote one"
        street.ahead_s = dict.fromkeys(street.names, 0)

    assert is_right(play(tmp_path / "s", story))


@pytest.mark.parametrize(
    ("days", "members", "restarts"),
    [
        (30, 3, True),
        *(pytest.param(*case, marks=slow) for case in [(1, 3, False), (1, 1, True), (60, 1, False)]),
    ],
)
def test_what_a_node_closed_too_early_while_alone_is_reopened(tmp_path, is_right, days, members, restarts):
    async def story(street):
        street.start()
        await street.until(30)
        await street.stop()
        street.ahead_s[ONE] = days * DAY
        street.start(ONE)
        await street.until(36)
        assert street.closed(ONE) == list(range(days + 1))
        if restarts:
            await street.stop(ONE)
        street.ahead_s[ONE] = 0
        for name in street.names[0 if restarts else 1 :]:
            street.start(name)

    street = play(tmp_path / "s", story, members)
    assert len(log_of(street.folder, ONE, "days_reopened")) == 1 and is_right(street)


@slow
def test_a_day_is_reopened_though_it_has_ended_by_the_time_that_the_clock_is_set(tmp_path, is_right):
    async def story(street):
        street.start()
        await street.until(30)
        street.ahead_s[ONE] = DAY
        await street.until(56)
        street.ahead_s[ONE] = 0

    assert is_right(play(tmp_path / "s", story, members=1))


@slow
def test_a_lone_node_takes_nothing_back_for_a_clock_that_is_behind(tmp_path, is_right):
    async def story(street):
        street.start()
        await street.until(54)
        street.ahead_s[ONE] = -DAY
        await street.until(58)
        assert "its ledger's last step" in street.clock_troubles(ONE)[0]
        street.ahead_s[ONE] = 0

    street = play(tmp_path / "s", story, members=1)
    assert street.closed(ONE) == [0, 1, 2] and is_right(street)


@slow
@pytest.mark.parametrize("is_alone", [False, True])
def test_a_node_that_was_down_for_long_catches_up(tmp_path, cli, is_alone):
    async def story(street):
        street.start()
        await street.until(30)
        await street.stop()
        await street.until(6 * 24)
        street.start(*street.names[: 1 if is_alone else 3])

    street = play(tmp_path / "s", story, until=6 * 24 + 4)
    assert street.closed(ONE) == list(range(6)) and not log_of(street.folder, ONE, "clock_wrong")
    assert audit(street.folder).passed


@shifts([], "a day behind")
def test_one_wrong_peer_stops_nobody(tmp_path, shift):
    async def story(street):
        street.start()
        await street.until(30)
        street.ahead_s[THREE] = SHIFTS[shift]
        await street.until(40)
        await street.stop(ONE)
        street.start(ONE)

    street = play(tmp_path / "s", story)
    assert street.closed(THREE) == [0] and audit(street.folder).passed
    for name in ONE, TWO:
        assert street.closed(name) == [0, 1, 2] and not log_of(street.folder, name, "clock_wrong")
        assert not log_of(street.folder, name, "peer_absent")
    last = log_of(street.folder, ONE, "day_closed")[-1]
    assert last["bill"] != last["bill_alone"]


@slow
def test_of_two_that_disagree_the_one_that_is_ahead_waits(tmp_path, is_right):
    async def story(street):
        street.start()
        await street.until(30)
        await street.stop()
        street.ahead_s[ONE] = 30 * DAY
        street.start()
        await street.until(40)
        assert "ahead of home-02" in street.clock_troubles(ONE)[0] and not street.clock_troubles(TWO)
        street.ahead_s[ONE] = 0

    street = play(tmp_path / "s", story, members=2)
    assert street.closed(ONE) == [0, 1, 2] and is_right(street)


@slow
def test_a_single_peer_holds_a_node_up_for_a_day_at_most(tmp_path):
    async def story(street):
        street.ahead_s[TWO] = -5 * HOUR
        street.start()
        await street.until(12)
        assert street.clock_troubles(ONE)

    street = play(tmp_path / "s", story, members=2)
    assert street.closed(ONE) == [0, 1, 2]


@slow
def test_a_peer_whose_clock_is_a_little_off_is_named(tmp_path):
    async def story(street):
        street.ahead_s[TWO] = -2 * HOUR
        street.start()

    (line,) = log_of(play(tmp_path / "s", story, until=0).folder, ONE, "peer_clock_off")
    assert line["peer"] == TWO and abs(line["ahead_s"] + 2 * HOUR) <= 1


@slow
def test_answers_that_have_waited_in_a_queue_contradict_no_clock(tmp_path):
    async def story(street):
        street.start()
        await street.until(30)
        held, receive = [], street.network.receivers[ONE]
        street.network.receivers[ONE] = lambda *frame: held.append(frame)
        await street.until(34)
        for frame in held:
            receive(*frame)
        assert len(held) > 20 and not street.clock_troubles(ONE) and not street.status(ONE).clocks_off

    play(tmp_path / "s", story, until=34)


@slow
def test_a_restore_on_a_clock_that_is_ahead_costs_no_more_days_than_another(tmp_path):
    async def story(street):
        street.start()
        await street.until(28)
        back_up(ledger := street.home(ONE) / "ledger.db", copy := tmp_path / "copy.db")
        await street.until(52)
        await street.stop(ONE)
        ledger.unlink()
        signer = Signer(
            street.community.charter, load_node(ledger.parent, street.community).keys.signing_seed
        )
        restoring = copy, ledger.parent, street.community.directory(), ONE, signer
        with pytest.raises(InputError, match="Set the clock"):
            restore(*restoring, APRIL - timedelta(1))
        restore(*restoring, APRIL + timedelta(32))
        street.start(ONE)

    street = play(tmp_path / "s", story, until=5 * 24 + 4)
    closed = log_of(street.folder, ONE, "day_closed")
    assert audit(street.folder).passed and street.closed(ONE)[-4:] == [1, 2, 3, 4]
    assert closed[-1]["bill"] != closed[-1]["bill_alone"]


@pytest.mark.parametrize("has_copy", [False, pytest.param(True, marks=slow)])
def test_a_restored_ledger_with_no_day_in_it_asks_for_all_since_its_members_first(tmp_path, has_copy):
    """The street has no `start`, and the member joined later, or has a copy from before its first day."""

    async def story(street):
        if not has_copy:
            edit(street.folder / "community.toml", f'name = "{ONE}"', f'name = "{ONE}"\njoins = {APRIL}')
            street.community = load_community(street.folder)
        street.start()
        await street.until(-6)
        back_up(ledger := street.home(ONE) / "ledger.db", copy := tmp_path / "copy.db")
        await street.until(28)
        await street.stop(ONE)
        ledger.unlink()
        signer = Signer(
            street.community.charter, load_node(ledger.parent, street.community).keys.signing_seed
        )
        where = ledger.parent, street.community.directory(), ONE, signer
        restore(copy if has_copy else None, *where, APRIL + timedelta(1))
        street.start(ONE)

    street = play(tmp_path / "s", story, until=34)
    before, after = (line["bill"] for line in log_of(street.folder, ONE, "day_closed"))
    assert street.closed(ONE) == [0, 0] and before == after


def test_a_register_keeps_its_energy_through_a_clock_that_was_a_year_ahead(tmp_path):
    day, ahead = (trading_day(APRIL + timedelta(days), "America/Los_Angeles", 60) for days in (0, 365))
    nothing, now = Readings(0, HOUR, np.zeros(0, int), np.zeros(0, int)), 0
    meter = LiveMeter(
        tmp_path / "meter.db", {"load": REGISTER}, nothing, lambda: now, ThrottledLog(silent_log(), lambda: 0)
    )
    with closing(meter):
        meter.keep_advice(APRIL, {"car": np.arange(24)})
        for hour in range(25):
            now = (ahead if 8 < hour <= 16 else day).start + hour * HOUR
            if hour == 17:
                meter.keeps_all = True
                meter.read_day(day, 0)
                meter.read_day(ahead, 0)
                meter.forget_after(now + HOUR)
                assert not meter.metered_to and meter.advice(APRIL)
            meter.add("load", now, 1000 + 500 * hour)
        read = meter.read_day(day, 0)
    assert read.load_wh.tolist() == [500] * 24 and read.is_known.all()
