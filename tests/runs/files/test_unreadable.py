"""What may be absent is not taken for absent when it cannot be read."""

import json

import pytest

from tests.runs.files.support import hampered, without_privileges
from tests.support import FOUR, give_free_ports, log_of, rehearse, started, street_folder, wait_until

HOME = "street/nodes/home-01"
SIMULATE = "simulate street --out run"


def lead_nowhere(path):
    path.rename(path.parent.parent / "moved")
    path.symlink_to("nowhere")


def lock(path):
    path.chmod(0)


@pytest.mark.parametrize(
    ("pattern", "spoil"),
    [
        (f"{HOME}/corrections", lock),
        (f"{HOME}/corrections", lambda path: path.chmod(0o600)),
        (f"{HOME}/corrections", lead_nowhere),
        (f"{HOME}/corrections", lambda path: path.rename("moved") and path.touch()),
        (f"{HOME}/corrections/*", lock),
        (f"{HOME}/corrections/*", lambda path: path.write_text("{")),
        ("street/certificates.toml", lock),
        ("street/certificates.toml", lead_nowhere),
    ],
)
def test_no_bill_is_made_without_the_corrections_and_certificates(cli, here, pattern, spoil):
    assert cli("correct", HOME, "better.csv").code == cli("rekey", "street", "home-02").code == 0
    spoil(path := next(here.glob(pattern)))
    for command in (SIMULATE, "sweep street --seeds 1", f"node {HOME}", "deploy street compose --out run"):
        ended = hampered(without_privileges, *command.split())
        assert ended.code == 2 and path.name in ended.err and not (here / "run").exists()


@pytest.mark.parametrize("spoil", [lock, lead_nowhere])
@pytest.mark.parametrize(("place", "code"), [("street/nodes", 2), (HOME, 1), (f"{HOME}/ledger.db", 1)])
def test_a_ledger_that_cannot_be_reached_does_not_pass_for_absent(here, place, code, spoil):
    spoil(here / place)
    assert hampered(without_privileges, "audit", "street").code == code


@pytest.mark.daemons
def test_a_live_node_says_why_its_days_wait_and_closes_them_once_that_is_mended(cli, tmp_path):
    give_free_ports(street := street_folder(tmp_path / "street", FOUR[:1]))
    rehearse(street, day_s=3, days=9, begins_in_s=8)

    def logged(event):
        return len(log_of(street, "home-01", event)) if (home / "log.jsonl").exists() else 0

    with started("node", home := street / "nodes/home-01"):
        wait_until(lambda: logged("day_closed"))
        (home / "corrections").touch()
        wait_until(lambda: logged("correction_unreadable"))
        closed = logged("day_closed")
        wait_until(lambda: logged("correction_unreadable") > 2)
        assert logged("day_closed") == closed
        (trouble,) = json.loads(cli("status", home, "--json").out)["home-01"]["troubles"]
        assert "corrections: cannot be read" in trouble
        (home / "corrections").unlink()
        wait_until(lambda: logged("day_closed") == 9)
