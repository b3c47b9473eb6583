"""Reads and checks a network in power-grid-model's JSON."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from power_grid_model import CalculationType, ComponentType, PowerGridModel
from power_grid_model.errors import PowerGridError
from power_grid_model.utils import json_deserialize
from power_grid_model.validation import validate_input_data

from wattmesh_formats.tables.sheet import first_few, shown
from wattmesh_formats.tables.text import read_text
from wattmesh_protocol.errors import InputError

TRANSFORMERS = ("transformer", "three_winding_transformer")
LINES = ("line", "asym_line", "generic_branch")
_WIRES = ("node", "source", "link", "shunt", *TRANSFORMERS, *LINES)
_LOADS, _GENERATORS = ("sym_load", "asym_load"), ("sym_gen", "asym_gen")
_MAX_BYTES = 20 * 2**20
_MOST_NAMED = 5
_NO_ID = -(2**31)


@dataclass(frozen=True, slots=True)
class Network:
    parts: dict[Any, Any]
    """The library's input, without loads, generators, sensors and regulators."""
    live_nodes: list[int]
    """Those that a source supplies."""
    load_nodes: list[int]
    notes: list[str]


def read_network(path: Path) -> Network:
    whole = _components(path)
    if absent := [kind for kind in ("node", "source") if kind not in whole]:
        raise InputError(
            f"{path}: has no {absent[0]}. A network needs nodes, and a source that supplies them."
        )
    parts: dict[Any, Any] = {ComponentType(kind): whole[kind] for kind in _WIRES if kind in whole}
    try:
        if errors := validate_input_data(parts, calculation_type=CalculationType.power_flow):
            faults = [f"{str(error).rstrip('.')}: {_named(error.component, error.ids)}." for error in errors]
            raise InputError(f"{path}: {' '.join(faults[:_MOST_NAMED])}")
        idle = PowerGridModel(parts).calculate_power_flow()
    except PowerGridError as error:
        raise InputError(f"{path}: has no power flow even without load. {_reason(error)}") from None
    nodes = idle[ComponentType.node]
    if not (live := nodes["id"][nodes["energized"] > 0].tolist()):
        raise InputError(
            f"{path}: {_named('source', whole['source']['id'].tolist())} is off. Set its status to 1."
        )
    loaded = [node for kind in _LOADS if kind in whole for node in whole[kind]["node"].tolist()]
    loads, generators = (sum(len(whole.get(kind, ())) for kind in kinds) for kinds in (_LOADS, _GENERATORS))
    notes = [f"The members replace the network's own {loads} loads and {generators} generators."]
    for kind in filter(whole.__contains__, LINES):
        rating = whole[kind]["sn" if kind == "generic_branch" else "i_n"]
        if unrated := whole[kind]["id"][~(rating > 0)].tolist():
            notes.append(f"With no rating, these are not checked for overload: {_named(kind, unrated)}.")
    if "transformer_tap_regulator" in whole:
        notes.append("Taps stay where the file has them.")
    supplied = set(live)
    return Network(parts, live, [node for node in dict.fromkeys(loaded) if node in supplied], notes)


def _components(path: Path) -> dict[str, Any]:
    mend = "It must be power-grid-model's JSON, of the type input."
    try:
        data: dict[Any, Any] = json_deserialize(_plain_json(path, mend))
    except (PowerGridError, ValueError) as error:
        raise InputError(f"{path}: cannot be read. {_reason(error)} {mend}") from None
    nodes = data.get(ComponentType.node)
    if nodes is not None and not (
        isinstance(nodes, np.ndarray) and nodes.ndim == 1 and "u_rated" in (nodes.dtype.names or ())
    ):
        raise InputError(f"{path}: holds results, updates or a batch. {mend}")
    return {ComponentType(kind).value: rows for kind, rows in data.items() if len(rows)}


def _plain_json(path: Path, mend: str) -> str:
    """pandas writes an id as 3.0, and Python a value that is not given as NaN. The library takes neither."""

    def number(text: str) -> float:
        value = float(text)
        return int(value) if value.is_integer() and abs(value) < 2**31 else value

    constants = {"NaN": None, "Infinity": "inf", "-Infinity": "-inf"}
    try:
        text = read_text(path, _MAX_BYTES)
        return json.dumps(
            json.loads(text, parse_float=number, parse_int=number, parse_constant=constants.get)
        )
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: cannot be read as JSON. {error.msg}. {mend}") from None
    except RecursionError:
        raise InputError(f"{path}: cannot be read, as it is nested too deeply. {mend}") from None


def _named(component: Any, ids: Any) -> str:
    """The library lists a fault's ids alone, or each with its component."""
    pairs = [each if isinstance(each, tuple) else (component, each) for each in ids or ()]
    names = [
        f"{getattr(kind, 'value', kind)} {'with no id' if number == _NO_ID else number}"
        for kind, number in pairs[:_MOST_NAMED]
    ]
    return first_few(names, _MOST_NAMED, len(pairs))


def _reason(error: Exception) -> str:
    return shown(" ".join(str(error).partition("Try validate")[0].split()), 300).rstrip(".!") + "."
