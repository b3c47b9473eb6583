"""The quick way through a meter file exactly as `init` writes it, which each daemon reads at each start."""

import re

import numpy as np

from wattmesh_formats.meters.flows import disagreement, readings_of
from wattmesh_formats.tables.vocabulary import EXPORT, GENERATION, IMPORT, LOAD
from wattmesh_orchestrator.accounts.readings import Quality, Readings
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.units import WH_PER_KWH

ROLES = {f"{role}_kwh": role for role in (LOAD, GENERATION, IMPORT, EXPORT)}
QUALITIES = {quality.name.lower(): quality for quality in Quality}

_HEADER = re.compile(rb"timestamp,load_kwh(,generation_kwh)?(,import_kwh)?(,export_kwh)?(,quality)?\n")
_STAMP = rb"2\d\d\d-\d\d-\d\dT\d\d:\d\d:00[-+](?:0\d|1[0-4]):[0-5]\d"
_KWH = rb",\d{1,5}+(?:\.\d{1,3}+)?+"


def exact_readings(content: bytes) -> Readings | None:
    """None if anything at all is unusual. The general reader then reads the file, or says what is wrong."""
    if not (header := _HEADER.match(content)):
        return None
    names = header[0].decode().strip().split(",")
    roles, width = [ROLES[name] for name in names if name in ROLES], len(names)
    row = _KWH * len(roles)
    if "quality" in names:
        row = rb"(?:%b,(?:measured|estimated)|%b,unknown)" % (row, b"," * len(roles))
    if not re.compile(rb"(?:%b%b\n){2,}+" % (_STAMP, row)).fullmatch(content, header.end()):
        return None
    if "quality" in names:
        content = content.replace(b"," * len(roles) + b",unknown", b",nan" * len(roles) + b",unknown")
    cells = content.replace(b"\n", b",").split(b",")[width:-1]
    if not (timing := _start_and_interval(cells[::width])):
        return None
    flows = {
        role: np.rint(np.fromiter(map(float, cells[column::width]), np.float64) * WH_PER_KWH)
        for column, role in enumerate(roles, 1)
    }
    is_estimated = "quality" in names and np.array(cells[width - 1 :: width]) == b"estimated"
    readings = readings_of(*timing, flows, is_estimated)
    return None if disagreement(flows, readings) else readings


def _start_and_interval(cells: list[bytes]) -> tuple[int, int] | None:
    stamps = np.array(cells)
    try:
        wall = stamps.astype("S19").astype("M8[s]").astype(np.int64)
    except ValueError:
        return None
    offsets = stamps.view(np.uint8).reshape(len(stamps), -1)[:, 19:].astype(np.int64)
    offset_s = (offsets[:, 1:] - ord("0")) @ (10 * HOUR_S, HOUR_S, 0, 600, 60)
    instants = wall - np.where(offsets[:, 0] == ord("-"), -offset_s, offset_s)
    interval_s = int(instants[1] - instants[0])
    if interval_s <= 0 or HOUR_S % interval_s or (np.diff(instants) != interval_s).any():
        return None
    return int(instants[0]), interval_s
