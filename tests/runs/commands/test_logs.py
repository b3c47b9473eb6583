"""`logs` on a simulated street, and on lines that the tests write."""

import json
import re
import shutil
import tracemalloc
from collections import Counter
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.runs.commands.test_commands import assert_refused
from tests.support import FOUR, log_of, street_run
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_node.runtime.events import EVENTS
from wattmesh_node.runtime.log_reader import Filter, read_logs


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    simulate(run := street_run(tmp_path_factory.mktemp("run"), signed=False), faults=True)
    return run


@pytest.fixture
def printed(cli):
    return lambda *arguments: list(map(json.loads, cli("logs", *arguments, "--json").out.splitlines()))


@pytest.fixture
def write(run, tmp_path):
    """Makes a member's folder with the street's ledger, and these lines as its log."""

    def write(*lines):
        shutil.copy(run.node_folder("home-01") / "ledger.db", tmp_path)
        usual = {
            "time": "2017-04-03T19:00:00.000000Z",
            "level": "info",
            "node": "home-01",
            "event": "started",
        }
        raw = (
            line if isinstance(line, bytes) else json.dumps(usual | line).encode() + b"\n" for line in lines
        )
        (tmp_path / "log.jsonl").write_bytes(b"".join(raw))
        return tmp_path

    return write


def local(run, instant):
    return datetime.fromisoformat(instant).astimezone(ZoneInfo(run.charter.timezone)).replace(tzinfo=None)


def test_a_members_folder_gives_its_own_lines_and_each_warning_says_what_to_do(cli, printed, run):
    lines = printed(run.node_folder("home-02"))
    assert [{k: v for k, v in line.items() if k != "advice"} for line in lines] == log_of(
        run.folder, "home-02"
    )
    assert printed(run.node_folder("home-02"), "--node", "home-02") == lines
    assert {line["event"] for line in printed(run.folder)} <= EVENTS.keys()
    warnings, shown = (
        printed(run.folder, "--level", "warning"),
        cli("logs", run.folder, "--level", "warning").out,
    )
    assert warnings and all(
        text.endswith(line["advice"]) for line, text in zip(warnings, shown.splitlines(), strict=True)
    )


def test_since_and_until_are_local_and_include_their_minute_or_day(printed, run):
    def between(first, end):
        return [line for line in printed(run.folder) if first <= str(local(run, line["time"])) < end]

    evening = printed(run.folder, "--since", "2017-04-03 22:00", "--until", "2017-04-03 22:05")
    assert evening and evening == between("2017-04-03 22:00", "2017-04-03 22:06")
    assert printed(run.folder, "--since", "2017-04-04", "--until", "2017-04-04") == between(
        "2017-04-04", "2017-04-05"
    )


def test_at_finds_the_deals_for_a_slot_whenever_they_were_made(printed, run):
    def auctions(time):
        return printed(run.folder, "--at", f"2017-04-04 {time}", "--event", "called", "--deal", "day-ahead")

    assert auctions("13:20") == auctions("13:00") != [] == auctions("03:00")
    for line in auctions("13:00"):
        first, last = (local(run, end) for end in line["span"])
        assert "/2017-04-04/" in line["deal"] and first.hour <= 13 <= last.hour
        assert first - local(run, line["time"]) > timedelta(hours=2)


def test_a_replay_is_filtered_by_its_trading_clock(cli, printed, write):
    folder = write(
        *({"time": "2030-01-01T20:00:00.123456Z", "clock": f"2017-04-0{n}T19:00:00Z"} for n in (3, 4))
    )
    assert [line["clock"] for line in printed(folder, "--since", "2017-04-04")] == ["2017-04-04T19:00:00Z"]
    assert cli("logs", folder, "--at", "2017-04-03 12:00").out.split()[:4] == [
        "2017-04-03",
        "12:00:00",
        "PDT",
        "(12:00:00.123)",
    ]


def test_the_hour_that_comes_twice_needs_its_offset(cli, printed, write):
    folder = write({"time": "2017-11-05T08:30:00.000000Z"}, {"time": "2017-11-05T09:30:00.000000Z"})
    assert_refused(cli("logs", folder, "--at", "2017-11-05 01:30"), "01:30-07:00", "01:30-08:00")
    assert_refused(cli("logs", folder, "--at", "2017-03-12 02:30"), "which the clocks skip")
    assert [line["time"][11:16] for line in printed(folder, "--at", "2017-11-05 01:30-08:00")] == ["09:30"]
    assert len(printed(folder, "--at", "2017-11-05")) == 2


def test_lines_are_aligned_and_a_deal_with_no_trade_says_why(cli, run):
    lines = cli("logs", run.folder).out.splitlines()
    assert len({line.index("deal=") for line in lines if " booked " in line or " called " in line}) == 1
    empty = [line for line in lines if "traded=nothing" in line]
    assert empty and all("reason=" in line for line in empty)
    assert not any("slots=0" in line or "\x1b" in line for line in lines)


def test_only_our_own_colours_reach_a_terminal(cli, write, monkeypatch):
    hostile = "[red]\x1b]0;x\x07\x9b2J\u202e\x7f\n"
    line = {"level": "warning", "event": "peer_absent", "node": hostile, "peer": hostile, hostile: [hostile]}
    folder = write(
        line, {"time": hostile, "level": hostile, "event": hostile, "slot": hostile, "span": [hostile]}
    )
    monkeypatch.delenv("NO_COLOR", raising=False)
    for name, value in (("FORCE_COLOR", "1"), ("TERM", "xterm")):
        monkeypatch.setenv(name, value)
    for flags in ((), ("--summary",)):
        shown = cli("logs", folder, *flags).out
        assert "\x1b[33m" in shown and "[red]" in shown
        assert re.sub(r"\x1b\[\d+m|\n", "", shown).isprintable()
    monkeypatch.setenv("NO_COLOR", "1")
    assert "\x1b" not in cli("logs", folder).out and len(cli("logs", folder).out.splitlines()) == 2


def test_the_summary_counts_events_and_ranks_peers(cli, printed, run, write):
    (summary,) = printed(run.folder, "--summary")
    counted = Counter(line["event"] for name in FOUR for line in log_of(run.folder, name))
    assert {count["event"]: count["lines"] for count in summary["events"]} == counted
    waits = [
        {"event": "waited", "peer": p, "seconds": s}
        for p, s in (("a", 0.5), ("b", 2.0), ("b", 1.0), ("a", "?"))
    ]
    folder = write(*waits, {"event": "peer_absent", "level": "warning", "peer": "c"})
    peers = [tuple(peer.values()) for peer in printed(folder, "--summary")[0]["slowest_peers"]]
    assert peers == [("c", 1, 0, 0, 0), ("b", 0, 2, 3.0, 2.0), ("a", 0, 1, 0.5, 0.5)]
    assert EVENTS["peer_absent"].advice in cli("logs", folder, "--summary").out


def test_torn_and_foreign_lines_are_skipped_and_counted_in_little_memory(cli, write):
    foreign = (b"\xff\xfe\n", b"[1]\n", b'{"time": 1}\n', b"[" * 10**5 + b"\n", bytes(30 * 2**20) + b"\n")
    folder = write({}, *foreign, b"\n", {"event": "stopped"}, b'{"time": "2017-')
    ended = cli("logs", folder)
    assert (ended.code, len(ended.out.splitlines())) == (0, 2) and "Skipped 6 " in ended.err
    tracemalloc.start()
    lines, (_, peak) = list(read_logs(folder, Filter())), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(lines) == 2 and peak < 10 * 2**20


def test_a_line_that_is_still_being_written_is_waited_for(write):
    log, skipped = write({}, b'{"time": "t", "level": "info", ') / "log.jsonl", Counter()
    followed = read_logs(log.parent, Filter(), follow=True, skipped=skipped)
    assert next(followed)["event"] == "started"
    with log.open("a") as file:
        file.write('"node": "a", "event": "stopped"}\n')
    assert next(followed)["event"] == "stopped" and not +skipped


def test_logs_are_read_beside_a_damaged_ledger(cli, write):
    (ledger := write({}) / "ledger.db").write_bytes(b"torn")
    ended = cli("logs", ledger.parent)
    assert "19:00:00 UTC" in ended.out and "times are in UTC" in ended.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--event", "boked"), 'Did you mean "booked"'),
        (("--level", "warn"), 'Did you mean "warning"'),
        (("--node", "home-3"), 'Did you mean "home-03"'),
        (("--deal", "dayahead/2017-04-03"), 'Did you mean "day-ahead"'),
        (("--deal", "pool/3.4.2017"), "Write a date"),
        (("--deal", "pool/2017-04-03/home-01"), "STAGE/DAY/WAVE/CONVENER"),
        (("--deal", "pool+2/2017-04-03/1/hom-01"), 'Did you mean "home-01"'),
        (("--at", "13:00"), "2027-01-05 13:00"),
        (("--since", "0001-01-01"), "2027-01-05 13:00"),
        (("--since", "2017-04-05", "--until", "2017-04-04"), "Swap them"),
        (("--summary", "--follow"), "Leave one out"),
        (("--ssh-config", "ssh"), "--hosts"),
    ],
    ids=str,
)
def test_a_mistake_in_a_filter_is_named(cli, run, flags, words):
    assert_refused(cli("logs", run.folder, *flags), words)
