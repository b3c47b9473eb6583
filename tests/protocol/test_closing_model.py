"""Spin searches every state of the closing rule's models, and finds the fault in each broken variant."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.model

PAIRS, SUMS = (Path(__file__).parents[2] / "protocol" / name for name in ("closing.pml", "summing.pml"))

BROKEN = {
    "LAPSE_FREES": {"sold_once", "bought_once"},
    "SIGNS_AGAIN": {"sold_once", "bought_once"},
    "NO_LAPSE": {"closes"},
    "NO_WITNESSES": {"mirrors"},
    "STOPS_ASKING": {"mirrors"},
}

REACHABLE = {
    "a trade": "held[A] && held[B] && (book[A] & book[B] & AB)",
    "a later deal": "held[A] && later[A]",
    "a lapse": "lapsed[A] && closed[A] && !book[A]",
    "a witness booking": "lapsed[A] && !held[A] && (book[A] & AB)",
    "a restored party": "restored == A && !held[A] && (book[A] & AB)",
    "a restored convener": "restored == C && !held[C] && (book[C] & CB)",
}

BROKEN_SUMS = {
    "NO_LAPSE": {"closes"},
    "RETRY_STANDS": {"sold_once"},
    "JOINS_IN_DOUBT": {"sold_once"},
    "CHANGES_IN_DOUBT": {"exact"},
    "KEEPS_OWN_CHANGE": {"mirrors"},
    "ADDS_AGAIN": {"exact"},
}

REACHABLE_IN_SUMS = {
    "a retry that stands": "is_retry && closed[0] && IN_DOUBT(0, 0) && newest[0] == 1 && newest[1] == 1",
    "a retry that falls": "is_retry && IS_IN(0, 1) && newest[0] == 0",
    "a change that the absent book": "newest[0] == 2 && booked[0] == 1 && booked[1] == 3",
    "a change beside lost orders": "lost && newest[0] == 1 && booked[0] == 1 && booked[1] == 2",
    "a change that loses to another": "IS_IN(0, 1) && newest[0] == 2 && booked[0] == 1",
}


def run(folder: Path, *command: str) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def search(folder: Path, *definitions: str, model: Path = PAIRS) -> str:
    # Spin passes its own -D through a shell, which would take an expression apart.
    header = "".join(f"#define {definition}\n" for definition in definitions)
    shutil.copy(model, folder)
    (folder / "main.pml").write_text(f'{header}#include "{model.name}"\n')
    run(folder, "spin", "-a", "main.pml")
    # Faults lie near the start, so breadth first finds them sooner than gcc could optimise.
    options = ["-O0", "-DBFS"] if definitions else ["-O2"]
    run(folder, "gcc", *options, "-w", "-DSAFETY", "-DNOREDUCE", "-DMEMLIM=1024", "-o", "pan", "pan.c")
    return run(folder, "./pan", "-n", "-w22")


def violated(report: str) -> str:
    found = re.search(r"assertion violated (\w+)", report)
    assert found, report
    return found[1]


@pytest.mark.parametrize("model", [PAIRS, SUMS], ids=["pairs", "sums"])
def test_the_rule_holds_in_every_state(tmp_path: Path, model: Path) -> None:
    report = search(tmp_path, model=model)
    assert "Full statespace search" in report
    assert "errors: 0\n" in report, report
    # A search that is cut short reports no errors either.
    assert not re.search("not completed|too small|out of memory|MEMLIM", report), report


@pytest.mark.parametrize("variant", BROKEN)
def test_a_broken_rule_fails_on_its_own_property(tmp_path: Path, variant: str) -> None:
    assert violated(search(tmp_path, f"VARIANT {variant}")) in BROKEN[variant]


@pytest.mark.parametrize(
    ("limit", "broken"),
    [("OVERFILLS", "bought_once"), ("LIED_TO_WHEN_RESTORED", "sold_once"), ("FORGOTTEN", "mirrors")],
)
def test_each_stated_limit_of_the_rule_is_one(tmp_path: Path, limit: str, broken: str) -> None:
    assert violated(search(tmp_path, f"VARIANT {limit}")) == broken


@pytest.mark.parametrize("state", REACHABLE)
def test_the_checks_are_not_vacuous(tmp_path: Path, state: str) -> None:
    assert violated(search(tmp_path, f"REACH {REACHABLE[state]}")) == "unreached"


@pytest.mark.parametrize("variant", BROKEN_SUMS)
def test_a_broken_rule_for_sums_fails_on_its_own_property(tmp_path: Path, variant: str) -> None:
    assert violated(search(tmp_path, f"VARIANT {variant}", model=SUMS)) in BROKEN_SUMS[variant]


@pytest.mark.parametrize("state", REACHABLE_IN_SUMS)
def test_the_checks_of_sums_are_not_vacuous(tmp_path: Path, state: str) -> None:
    assert violated(search(tmp_path, f"REACH {REACHABLE_IN_SUMS[state]}", model=SUMS)) == "unreached"
