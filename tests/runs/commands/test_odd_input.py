"""Paths that cannot be used, enormous numbers and deep nesting each get one message, by every door."""

import shutil

import pytest

from tests.runs.commands.test_commands import assert_refused
from tests.runs.files.support import hampered, without_privileges
from tests.support import APRIL, street_folder
from wattmesh import Community, InputError

HUGE, DEEP_KEY = "1e9999999999999999999999", "a." * 40_000 + "b"
DAY = "--start 2017-04-03 --days 1"
INIT = "init new --meters s/nodes/home-01/meter.csv --timezone UTC --export-price 0 --import-price"
AMEND = "amend s --start 2017-04-04 --set"
BAD_PATHS = {"n" * 300: "name too long", "loop/x": "loop"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    Community.load(street_folder(folder / "s", ("home-01", "home-02"))).simulate(APRIL, 1, out=folder / "r")
    return folder


@pytest.fixture(autouse=True)
def here(original, tmp_path, monkeypatch):
    monkeypatch.chdir(here := shutil.copytree(original, tmp_path / "here"))
    (here / "loop").symlink_to("loop")
    return here


@pytest.mark.parametrize(
    "command",
    [
        *("meter @", "audit @", "logs @", "status @", "node @", "statement @", "rekey @", "fpga bundle @"),
        *("simulate @ --out o", f"simulate s {DAY} --out @", "study auction --out @", "keys r --out @"),
        *("backup r/nodes/home-01 @", "limit s @", f"{INIT} 1 --prices @", "clear cooperative @ --price 1"),
    ],
)
def test_a_command_names_a_path_that_cannot_be_used(cli, here, command):
    for path, cause in BAD_PATHS.items():
        assert_refused(cli(*command.replace("@", path).split()), cause)
    (here / "shut").mkdir(0)
    assert_refused(hampered(without_privileges, *command.replace("@", "shut/x").split()), "shut", "denied")
    (here / "shut").rmdir()


@pytest.mark.parametrize(
    ("path", "words"), [*BAD_PATHS.items(), ("a\0b", "null character|a\0b")], ids=range(3)
)
def test_python_names_a_path_that_cannot_be_used(path, words):
    for call in (
        lambda: Community.load(path),
        lambda: Community.from_files(path, "UTC", import_price=1, export_price=0),
        lambda: Community.load("s").simulate(APRIL, 1, out=path),
    ):
        with pytest.raises(InputError, match=words):
            call()


@pytest.mark.parametrize(
    ("command", "content", "words"),
    [
        (f"{INIT} {HUGE}", "", "--import-price is"),
        (f"{INIT} {'9' * 5000}", "", "It must lie from"),
        (f"{AMEND} network_fee={HUGE}", "", "network_fee is Infinity"),
        (f"{AMEND} network_fee={{{DEEP_KEY}=1}}", "", "more than 64 parts"),
        (f"{AMEND} network_fee={'[' * 5000}", "", "It must be a number"),
        (f"{AMEND} currency=\udcff", "", "no letter"),
        (f"revoke s {'n' * 300}", "", "1 to 64"),
        (f"{INIT} 1 --households file", f"{DEEP_KEY} = 1", "more than 64 parts"),
        ("join file new --import-price 1 --export-price 0", "a = " + "{a = " * 5000, "too deeply"),
        ("clear association file --demand-kwh 1", "member,capacity_kwh,price\na,1e999,1", "must lie from"),
        (
            "meter file --timezone UTC",
            f"time,load_kwh\n2024-01-01 00:00,1\n2024-01-01 01:00,{HUGE}",
            "line 3",
        ),
        ("logs s --hosts file", "n" * 10**6, "too long"),
        (f"simulate s {DAY} --out r --resume", '{"x":' + "[" * 10**5, "run.json: is damaged"),
    ],
    ids=lambda text: text[:20],
)
def test_an_enormous_or_deep_value_gets_one_short_message(cli, here, command, content, words):
    for name in ("file", "r/run.json"):
        (here / name).write_text(content)
    assert_refused(ended := cli(*command.split()), words)
    assert len(ended.err) < 500


@pytest.mark.parametrize("number", [10**5000, 1e308, float("nan")], ids=["digits", "float", "nan"])
def test_python_refuses_an_enormous_number(number):
    for setting in ("slot_minutes", "network_fee", "waves"):
        with pytest.raises(InputError):
            Community("UTC", **{setting: number})


def test_a_log_in_a_folder_that_may_not_be_entered_is_not_passed_over(here):
    (member := here / "r/nodes/home-02").chmod(0o400)
    ended = hampered(without_privileges, "logs", "r")
    member.chmod(0o700)
    assert_refused(ended, "r/nodes/home-02", "denied")
