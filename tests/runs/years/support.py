"""A street over the turn of a month, used through the command line alone."""

import json
import shutil
from collections import Counter
from dataclasses import replace
from datetime import UTC, date, datetime
from decimal import Decimal

from tests.support import FOUR, by_two_registers, rows_of, street
from wattmesh._demo.street import TERMS
from wattmesh_deploy.community.founding import found
from wattmesh_deploy.community.runs import open_run
from wattmesh_node.settings.community import load_community
from wattmesh_node.settings.node import load_nodes

FIRST = date(2017, 3, 26)
DAYS = ("2017-03-28", "2017-03-29")


def street_in_spring(folder, names=FOUR, days=12, two_registers=False, **terms):
    start = int(datetime(2017, 3, 26, 7, tzinfo=UTC).timestamp())
    meters = {name: street()[name].between(start, start + days * 86400) for name in names}
    if two_registers:
        meters = {name: by_two_registers(readings) for name, readings in meters.items()}
    found(folder, meters, replace(TERMS, **terms))
    return folder


def copy_of(folder, name):
    return shutil.copytree(folder, folder.with_name(name))


def spoil(community, name, days, factor):
    """Scales a member's readings on these days, and returns a file with the right ones."""
    meter = community / "nodes" / name / "meter.csv"
    header, *rows = meter.read_text().splitlines()
    right = community.with_name(f"{community.name}-{name}-{days[0]}.csv")
    right.write_text("\n".join([header, *(row for row in rows if row[:10] in days)]) + "\n")

    def scaled(row):
        stamp, *energies = row.split(",")
        return ",".join([stamp, *(f"{float(kwh) * factor:.3f}" for kwh in energies)])

    meter.write_text("\n".join([header, *(scaled(row) if row[:10] in days else row for row in rows)]) + "\n")
    return right


def corrected(cli, right, wrongs, known="2017-04-02", days=DAYS):
    wrong = copy_of(right, "wrong")
    for name, factor in wrongs.items():
        ended = cli("correct", wrong / "nodes" / name, spoil(wrong, name, days, factor), "--known", known)
        assert ended.code == 0, ended.err
    return wrong


def run_in(community, folder):
    stored = load_community(community)
    return open_run(folder, stored.charter, load_nodes(stored), stored.replay)


def leave_out(community, name, stamp):
    """Takes the rows that begin so out of a member's readings."""
    meter = community / "nodes" / name / "meter.csv"
    meter.write_text("".join(row for row in meter.read_text().splitlines(True) if not row.startswith(stamp)))


def simulated(cli, community, name, *flags):
    ended = cli("simulate", community, "--out", run := community.with_name(name), *flags)
    assert ended.code == 0, ended.out + ended.err
    return run


def flows_of(run):
    return (run / "flows.csv").read_text().splitlines()


def paid_in(run):
    paid = Counter()
    for row in rows_of(run / "flows.csv"):
        if row["counterparty"] != "rounding":
            paid[row["node"]] += Decimal(row["amount"])
    return dict(paid)


def statement(cli, folder, month, *flags):
    ended = cli("statement", folder, "--month", month, "--json", *flags)
    assert ended.code == 0, ended.err
    return json.loads(ended.out, parse_float=Decimal)


def stated_in(cli, run, months):
    paid = Counter()
    for month in months:
        for name, own in statement(cli, run, month)["members"].items():
            paid[name] += Decimal(own["exact"])
    return dict(paid)
