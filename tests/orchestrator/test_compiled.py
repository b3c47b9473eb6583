import subprocess
import sys

import numpy as np
import pytest

from wattmesh_orchestrator.deal.fills import bookings_of

HEAD = "from wattmesh_orchestrator.arithmetic.compiled import compiled\n"


def test_a_cached_function_notices_a_change_in_one_that_it_calls(tmp_path):
    def answer_with(number):
        (tmp_path / "inner.py").write_text(f"{HEAD}@compiled\ndef inner() -> int:\n    return {number}\n")
        command = [sys.executable, "-B", "-c", "from outer import outer; print(outer())"]
        return int(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)

    outer = f"{HEAD}from inner import inner\n@compiled\ndef outer() -> int:\n    return inner()\n"
    (tmp_path / "outer.py").write_text(outer)
    assert [answer_with(1), answer_with(22)] == [1, 22]


def test_a_new_function_can_call_one_that_comes_from_the_cache(tmp_path):
    def output(code):
        command = [sys.executable, "-B", "-c", code]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, check=True, text=True
        ).stdout.split()

    (tmp_path / "inner.py").write_text(f"{HEAD}@compiled\ndef inner(n: int) -> int:\n    return n + 1\n")
    outer = f"{HEAD}from inner import inner\n@compiled\ndef outer(n: int) -> int:\n    return 2 * inner(n)\n"
    (tmp_path / "outer.py").write_text(outer)
    output("import inner")
    hits = "len(inner.stats.cache_hits), len(outer.stats.cache_hits)"
    check = f"from outer import inner, outer; print(outer(20), {hits})"
    assert [output(check), output(check)] == [["42", "1", "0"], ["42", "1", "1"]]


def test_an_index_outside_a_table_is_an_error():
    with pytest.raises(IndexError):
        bookings_of(np.array([[0, 5, 9]]), np.array([[7, 1, 5, 9]]))


def test_a_cache_that_is_damaged_or_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "one.py").write_text(f"{HEAD}@compiled\ndef one() -> int:\n    return 1\n")

    def answer(first="pass"):
        command = [sys.executable, "-B", "-c", f"{first}; from one import one; print(one())"]
        nowhere = {"HOME": str(tmp_path / "one.py")}
        return int(subprocess.run(command, cwd=tmp_path, env=nowhere, capture_output=True, check=True).stdout)

    (cache := tmp_path / "__pycache__").touch()
    assert answer() == 1
    cache.unlink()
    assert answer("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))") == 1
    assert answer() == 1
    (index,) = cache.glob("*.nbi")
    index.write_bytes(b"")
    assert answer() == 1 and index.read_bytes()
