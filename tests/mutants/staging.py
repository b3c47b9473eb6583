"""Copies the packages to a scratch folder, where mutmut writes its mutants into them."""

import difflib
import hashlib
import importlib
import pickle
import shutil
import sys
import tomllib
from contextlib import chdir
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import libcst as cst
import libcst.matchers as m
from mutmut.configuration import config
from mutmut.mutation.file_mutation import mutate_file_contents
from mutmut.mutation.mutators import mutation_operators

from tests.mutants.scope import PARTS

ROOT = Path(__file__).parents[2]
_WHEEL = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
PACKAGES = [ROOT / folder for folder in _WHEEL["packages"]]


class Mutant(NamedTuple):
    part: str
    name: str
    change: str
    digest: str
    """Of its function's code, so it outlasts a renumbering."""

    @property
    def function(self):
        return self.name.partition("__mutmut_")[0]


def delete_statement(statement):
    """mutmut itself never deletes a check or a `raise`."""
    if m.matches(statement, m.Raise() | m.Del() | m.Expr(m.Call() | m.Await())):
        yield cst.Pass()


class _Undecorate(cst.CSTTransformer):
    """mutmut skips decorated functions, so `@wrap def f` becomes `def f` and `f = wrap(f)`."""

    _UNDERSTOOD = m.Name("classmethod") | m.Name("staticmethod")

    def leave_FunctionDef(self, original_node, function):
        wrappers = [decorator.decorator for decorator in reversed(function.decorators)]
        if all(m.matches(wrapper, self._UNDERSTOOD) for wrapper in wrappers):
            return function
        name, code_of = function.name.value, cst.Module([]).code_for_node
        lines = [f"{name} = {code_of(wrapper)}({name})" for wrapper in wrappers]
        return cst.FlattenSentinel([function.with_changes(decorators=()), *map(cst.parse_statement, lines)])


def stage(scratch, patterns):
    """The mutants whose part or name fits a pattern. From here on, imports find the copy."""
    copy = scratch / "packages"
    shutil.rmtree(copy, ignore_errors=True)
    for package in PACKAGES:
        shutil.copytree(package, copy / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    (scratch / "setup.cfg").write_text("[mutmut]\nsource_paths = packages\n")
    with chdir(scratch):
        config()
    mutation_operators.append((cst.BaseSmallStatement, "statement", delete_statement))

    mutants = []
    for part, path in _modules():
        module = ".".join(path.with_suffix("").parts).removesuffix(".__init__")
        if any(pattern == part or _may_fit(module, pattern) for pattern in patterns):
            mutants += _mutate(part, module, copy / path, scratch / "generated")
    sys.path.insert(0, str(copy))
    for package in PACKAGES:
        assert Path(importlib.import_module(package.name).__file__).is_relative_to(copy)
    return [each for each in mutants if any(p == each.part or fnmatch(each.name, p) for p in patterns)]


def _may_fit(module, pattern):
    start = pattern.partition("*")[0]
    return module.startswith(start) or start.startswith(f"{module}.")


def _modules():
    for name, part in PARTS.items():
        for source in map(ROOT.joinpath, part.sources):
            (package,) = (package for package in PACKAGES if source.is_relative_to(package))
            for path in sorted(source.rglob("*.py")) if source.is_dir() else [source]:
                yield name, path.relative_to(package.parent)


def _mutate(part, module, path, cache):
    mutated = _generate(path, cache)
    path.write_text(mutated.code)
    lines = mutated.code.splitlines()

    def code_of(name):
        span = mutated.line_span_by_function_name[name]
        return "\n".join(lines[span.start - 1 : span.end]).replace(name, "f").strip().splitlines()

    for name in mutated.mutant_names:
        before, after = code_of(f"{name.partition('__mutmut_')[0]}__mutmut_orig"), code_of(name)
        changed = [line for line in difflib.unified_diff(before, after, n=0) if line[0] in "+-"][2:]
        change = "\n".join(f"  {line[0]} {line[1:].strip()}" for line in changed)
        yield Mutant(part, f"{module}.{name}", change, _digest(module, *after))


def _generate(path, cache):
    source = path.read_text()
    stored = cache / _digest(source, Path(__file__).read_text())
    if not stored.exists():
        plain = cst.parse_module(source).visit(_Undecorate()).code
        cache.mkdir(exist_ok=True)
        stored.write_bytes(pickle.dumps(mutate_file_contents(str(path), plain)))
    return pickle.loads(stored.read_bytes())


def _digest(*texts):
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:20]
