"""The table of events, held to the source."""

import ast
import re

from tests.support import ROOT
from wattmesh_node.runtime.events import EVENTS

LEVELS = {"debug": False, "info": False, "note": False, "warning": True, "warn": True, "error": True}


def logged_in_source():
    """Each event's name, and whether a call is seen to log it as a warning or worse."""
    packages = ("node/wattmesh_node", "deploy/wattmesh_deploy", "fpga/wattmesh_fpga")
    texts = [path.read_text() for package in packages for path in (ROOT / package).rglob("*.py")]
    trees = [ast.parse(text) for text in texts if re.search(r"log\b|throttled|_book\(", text)]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    passing_on = {
        node.name: "warn" in node.name
        for node in nodes
        if isinstance(node, ast.FunctionDef) and "event" in [argument.arg for argument in node.args.args]
    }
    # `tell` and `write` are variables that hold a method.
    loggers, found = passing_on | LEVELS | {"tell": True, "write": True}, {}
    for node in nodes:
        match node:
            case ast.Call(ast.Attribute(attr=name) | ast.Name(name), [first, *_]) if name in loggers:
                if name == "error" and "log" not in ast.unparse(node.func):
                    continue
                is_warning = loggers[name]
            case ast.Assign([ast.Name("event")], first):
                is_warning = False
            case _:
                continue
        for choice in (first.body, first.orelse) if isinstance(first, ast.IfExp) else (first,):
            if isinstance(choice, ast.Constant) and re.fullmatch(r"[a-z_]+", str(choice.value)):
                found[choice.value] = found.get(choice.value) or is_warning
    return found


def test_the_table_has_each_event_of_the_source_and_advice_for_each_warning():
    assert logged_in_source() == {name: bool(event.advice) for name, event in EVENTS.items()}
