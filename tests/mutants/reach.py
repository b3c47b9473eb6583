"""Which tests run the statement that a mutant changes. No other test can notice it."""

import ast
import inspect
import sys
import threading
from collections import defaultdict
from contextlib import contextmanager
from functools import cache

_ORIGINAL = "__mutmut_orig"


class Reach:
    def __init__(self, mutants):
        self._modules = {mutant.name.rpartition(".")[0] for mutant in mutants}
        self._functions = {}
        self._lines = defaultdict(lambda: defaultdict(set))
        """By module and test."""

    @contextmanager
    def tracing(self, test):
        def on_line(frame, event, argument):
            self._lines[frame.f_globals["__name__"]][test].add(frame.f_lineno)
            return on_line

        def on_call(frame, event, argument):
            if (module := frame.f_globals.get("__name__")) not in self._modules:
                return None
            if (name := frame.f_code.co_name).endswith(_ORIGINAL):
                self._functions[f"{module}.{name.removesuffix(_ORIGINAL)}"] = frame.f_code
            return on_line

        sys.settrace(on_call)
        threading.settrace(on_call)
        try:
            yield
        finally:
            sys.settrace(None)
            threading.settrace(None)

    def tests_for(self, mutant):
        """Each with the lines that it runs in the mutant's module."""
        if mutant.function not in self._functions:
            return {}
        source, statements = _statements_of(self._functions[mutant.function])
        old = {line[4:] for line in mutant.change.splitlines() if line.startswith("  - ")}
        changed = [number for number, line in source.items() if line in old]
        # A line of no statement, such as one with a default argument, bears on the whole function.
        lines = {line for number in changed for line in statements.get(number, source)} or source.keys()
        by_test = self._lines[mutant.name.rpartition(".")[0]]
        return {test: run for test, run in by_test.items() if not run.isdisjoint(lines)}


@cache
def _statements_of(code):
    """By the number of each line: its text, and the lines of the innermost statement that it is in."""
    lines, first = inspect.getsourcelines(code)
    is_method = lines[0].startswith(" ")
    tree = ast.increment_lineno(ast.parse("class C:\n" * is_method + "".join(lines)), first - 1 - is_method)
    statements = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.stmt) and not isinstance(node, ast.ClassDef):
            span = range(node.lineno, node.end_lineno + 1)
            statements |= dict.fromkeys(span, span)
    return {number: line.strip() for number, line in enumerate(lines, first)}, statements
