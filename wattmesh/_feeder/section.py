"""Puts a feeder check into a run's report, between the marks that the page leaves for it."""

from pathlib import Path
from typing import Any

import numpy as np

from wattmesh._feeder import findings
from wattmesh._feeder.check import FeederCheck
from wattmesh._feeder.power_flow import EXTREMES
from wattmesh._results.report.feeder_parts import with_check
from wattmesh._results.templates import templates
from wattmesh._results.writing import REPORT_FILE
from wattmesh_formats.times.wall_clock import offsets_at
from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_protocol.errors import users_file
from wattmesh_protocol.slots import DAY_S, HOUR_S

LIMIT_FILE = "suggested_limit.csv"

_ALERT = """<p class="bad" id="overload">{{ headline }} <a href="#feeder">See where and when.</a></p>"""
_MAX_POINTS = 800


def write_check(folder: Path, check: FeederCheck) -> None:
    """Into a run's report, with the suggested limit beside it."""
    with users_file(report := folder / REPORT_FILE, "read"):
        page = report.read_text("utf-8")
    template = templates().get_template("_feeder/section.html")
    section = template.render(check=check, findings=findings, charts=_charts(check))
    is_out = check.market.failed_or_breached(check.band).any()
    alert = templates().from_string(_ALERT).render(headline=findings.headline(check)) if is_out else ""
    write_atomically(report, with_check(page, folder, alert, section).encode())
    write_atomically(folder / LIMIT_FILE, findings.limit_text(check).encode())


def _charts(check: FeederCheck) -> dict[str, Any]:
    """By slot, or each hour's or day's worst where the slots are too many to draw."""
    clock = check.slot_starts + offsets_at(check.slot_starts, check.zone)
    step, edges = "slot", np.arange(len(clock))
    for name, seconds in (("hour", HOUR_S), ("day", DAY_S)):
        if len(edges) > _MAX_POINTS:
            step, edges = name, np.flatnonzero(np.diff(clock // seconds, prepend=0))
    series = {}
    for case, flows in (("market", check.market), ("alone", check.alone)):
        for name, values in zip((*EXTREMES, "losses_w"), flows.values, strict=True):
            worst = (np.fmin if name.startswith("min") else np.fmax).reduceat(values, edges).round(4)
            series[f"{case} {name}"] = [None if np.isnan(value) else value for value in worst.tolist()]
    return {"step": step, "clock": clock[edges].tolist(), "band": check.band, "series": series}
