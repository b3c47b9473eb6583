from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wattmesh_formats.meters.meter_file import in_slots, meter_text, read_meter
from wattmesh_formats.tables.text import MAX_FILE_BYTES
from wattmesh_orchestrator.accounts.readings import Readings
from wattmesh_protocol.errors import InputError

BERLIN = ZoneInfo("Europe/Berlin")
START = int(datetime(2024, 6, 1, tzinfo=UTC).timestamp())
HEADER = "timestamp,load_kwh,generation_kwh\n"
ROWS = ["2024-06-01T00:00:00Z,1.5,0\n", "2024-06-01T01:00:00Z,0.25,2\n", "2024-06-01T02:00:00Z,0,0.001\n"]
PLAIN = HEADER + "".join(ROWS)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "m.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_meter(tmp_path / "m.csv", BERLIN)

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        ("Z\xe4hler 7\n\n" + PLAIN).encode("cp1252"),
        PLAIN.replace("\n", "\r\n\r\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace(HEADER, "Timestamp,Load (kWh),Generation kWh,note\n"),
        HEADER + "".join(reversed(ROWS)),
        PLAIN.replace("T02", " 04").replace("T01", " 03").replace("T00", " 02").replace("Z", ""),
    ],
    ids=lambda _: "",
)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    readings = read(content)
    assert (readings.start, readings.slot_s) == (START, 3600)
    assert (readings.load_wh.tolist(), readings.generation_wh.tolist()) == ([1500, 250, 0], [0, 2000, 1])


@pytest.mark.parametrize("order", [1, -1])
def test_wall_clock_stamps_cross_the_repeated_hour(read, order):
    rows = [f"2024-10-27 0{hour}:00,{kwh}\n" for kwh, hour in enumerate((1, 2, 2, 3))]
    assert read("timestamp,load_kwh\n" + "".join(rows[::order])).load_wh.tolist() == [0, 1000, 2000, 3000]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (HEADER, "no rows"),
        (b"PK\x03\x04\x14\x00\x00\x00", "not a text file"),
        (PLAIN.encode("utf-16-le"), "Save it as plain text in UTF-8"),
        (PLAIN.replace("generation_kwh", "generaton_kwh"), "Name it generation_kwh"),
        (PLAIN.replace("0.25", "low"), 'line 3: load_kwh is "low"'),
        (PLAIN.replace("0.25", "-1"), "line 3: .* from 0 to 100000"),
        (PLAIN.replace("0.25", "1e999"), "line 3: .* too large"),
        (PLAIN.replace("0.25", "100001"), "line 3: .* from 0 to 100000"),
        (PLAIN.replace("0.25", "0,25"), "line 3: has more cells"),
        (PLAIN.replace("0.25", '"1,250"'), "mixes points and commas"),
        (PLAIN.replace("T01", "T00"), "line 3: line 2 has the same time"),
        (
            PLAIN.replace("\n", ",0,0\n").replace("h,0,0", "h,import_kwh,export_kwh"),
            "differs from import less",
        ),
        (PLAIN.replace("2024-06-01T01:00:00Z", "2024-06-01 1 o'clock"), "line 3: .* Write a date and time"),
        (PLAIN.replace("2024-06-01T01:00:00Z", "2024-03-31 02:30"), "skip that time"),
        (PLAIN.replace("2024", "0001"), "year must lie"),
    ],
    ids=lambda _: "",
)
def test_a_bad_file_is_refused_with_its_place_and_cause(read, content, message):
    with pytest.raises(InputError, match=f"m.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("blank", ["nan", ""])
def test_a_node_estimates_a_short_gap(read, blank):
    readings = read(PLAIN.replace("0.25", blank))
    assert (readings.load_wh.tolist(), readings.quality.tolist()) == ([1500, 750, 0], [0, 1, 0])


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "m.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 200 MB"):
        read_meter(tmp_path / "m.csv", BERLIN)


@given(st.sampled_from([5, 10, 15, 20, 30, 60]), st.sampled_from([15, 30, 60]), st.randoms())
def test_other_slots_hold_the_same_energy_each_hour(interval, slot, random):
    load_wh = np.array([random.randrange(5000) for _ in range(180 // interval)])
    result = in_slots(Readings(START, interval * 60, load_wh, load_wh * 0), slot * 60, BERLIN, "m.csv")
    assert result.load_wh.reshape(3, -1).sum(axis=1).tolist() == load_wh.reshape(3, -1).sum(axis=1).tolist()
    assert result.load_wh.min() >= 0


def test_what_is_written_reads_back_over_a_clock_change(read):
    start = int((datetime(2024, 10, 27, tzinfo=UTC) - timedelta(hours=3)).timestamp())
    readings = read(meter_text(Readings(start, 900, np.arange(40), np.arange(40) * 1001), BERLIN))
    assert (readings.start, readings.net_wh.tolist()) == (start, list(range(0, -40_000, -1000)))
