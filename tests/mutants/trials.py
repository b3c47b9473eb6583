"""A pytest plugin that tries each mutant in a fork.

`mutmut run` starts pytest anew for each mutant, which costs more than the tests. This collects them once.
"""

import gc
import math
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol
from mutmut.mutation.trampoline import set_mutant_under_test

from tests.mutants.reach import Reach
from tests.mutants.scope import PARTS

# Only processor time makes a mutant endless, so a busy machine kills none. One that just waits survives.
SPARE_CPU_S, CPU_FACTOR, WAIT_S = 5, 5, 600
MAX_BYTES = 4 * 2**30
_FAILED = 3


def _kinships(mutant, test):
    """From the closest on: the mutant's line or function, with the test or all its cases."""
    line, cases = (mutant.function, mutant.change.partition("\n")[0]), test.partition("[")[0]
    return (line, test), (line, cases), (mutant.function, test), (mutant.function, cases)


class Trials:
    def __init__(self, mutants, results, options):
        self._mutants, self._results, self._options = mutants, results, options
        self._reach, self._cpu_s, self._kills = Reach(mutants), {}, set()

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        if session.testsfailed or not self._trace(session):
            pytest.exit("the tests fail without a mutant", 2)
        gc.freeze()
        trusted = set(self._results.killers.items() if self._options.survivors_only else ())
        self._try_all()
        # Backwards and in a fork: a test that leans on another, or on running once, would kill falsely.
        new = {killer for _, killer in self._results.killers.items() - trusted}
        tests, progress = [t for t in session.items[::-1] if t.nodeid in new], multiprocessing.RawValue("i")
        if tests and os.waitpid(self._fork("", tests, progress), 0)[1]:
            self._results.forget(unsound := tests[progress.value].nodeid)
            pytest.exit(f"{unsound} fails when it is run again", 2)
        return True

    def _trace(self, session):
        """Runs the unmutated code. The session's fixtures outlast this, so no fork builds them again."""
        for test, following in zip(session.items, [*session.items[1:], session], strict=True):
            with self._reach.tracing(test):
                began = time.process_time()
                test.ihook.pytest_runtest_protocol(item=test, nextitem=following)
                self._cpu_s[test] = time.process_time() - began
        return not session.testsfailed

    def _try_all(self):
        running, killers = {}, self._results.killers
        for count, mutant in enumerate(self._mutants, 1):
            own, killer = PARTS[mutant.part].tests, killers.pop(mutant.digest, None)
            reaching = {
                t: run for t, run in self._reach.tests_for(mutant).items() if t.nodeid.startswith(own)
            }
            if self._options.survivors_only and any(test.nodeid == killer for test in reaching):
                self._note_kill(mutant, killer)
            elif reaching:
                tests, progress = self._in_order(mutant, reaching, killer), multiprocessing.RawValue("i")
                running[self._fork(mutant.name, tests, progress)] = mutant, tests, progress
            if len(running) == self._options.workers:
                self._judge_one(running)
            if count % 200 == 0:
                self._results.save()
                print(f"\n{count} of {len(self._mutants)} mutants", end="", flush=True)
        while running:
            self._judge_one(running)

    def _in_order(self, mutant, reaching, killer):
        """The likeliest first: those that killed its neighbours, and one of each kind before a second."""
        passed, seen, repeats = self._results.passed.get(mutant.digest, ()), Counter(), {}
        for test in sorted(reaching, key=self._cpu_s.get):
            likes = test.nodeid.partition("[")[0], (test.path, frozenset(reaching[test]))
            repeats[test] = sum(seen[like] for like in likes)
            seen.update(likes)

        def rank(test):
            name, cost = test.nodeid, (1 + repeats[test]) * self._cpu_s[test]
            kin = sum(pair in self._kills for pair in _kinships(mutant, name))
            return name != killer, name in passed, cost / 2**kin

        return sorted(reaching, key=rank)

    def _note_kill(self, mutant, killer):
        self._results.killers[mutant.digest] = killer
        self._results.passed.pop(mutant.digest, None)
        self._kills.update(_kinships(mutant, killer))

    def _judge_one(self, running):
        pid, status = os.wait()
        mutant, tests, progress = running.pop(pid)
        code = os.waitstatus_to_exitcode(status)
        if code in (_FAILED, -signal.SIGXCPU):
            self._note_kill(mutant, tests[progress.value].nodeid)
        else:
            passed = self._results.passed.setdefault(mutant.digest, set())
            passed.update(test.nodeid for test in tests[: progress.value + 1])
        if code not in (0, _FAILED):
            verdict = "is endless" if code == -signal.SIGXCPU else f"ended with {code}, and counts as alive"
            print(f"\n{mutant.name} {verdict}", end="", flush=True)

    def _fork(self, name, tests, progress):
        sys.stdout.flush()
        if pid := os.fork():
            return pid
        code = 1
        try:
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_AS, (MAX_BYTES, MAX_BYTES))
            set_mutant_under_test(name)
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                tests[0].config._tmp_path_factory._basetemp = Path(folder)
                # A mutant that loses a path must not write into the repository.
                os.chdir(folder)
                code = (
                    0
                    if self._all_pass(tests, progress, self._options.effort if name else math.inf)
                    else _FAILED
                )
        finally:
            os._exit(code)

    def _all_pass(self, tests, progress, effort_s):
        # Any test may have to set up a fixture that the slowest one paid for in the first run.
        allowed_s = SPARE_CPU_S + CPU_FACTOR * max(self._cpu_s.values())
        for number, (test, following) in enumerate(zip(tests, [*tests[1:], tests[0].session], strict=True)):
            progress.value = number
            limit_s = round(time.process_time() + allowed_s)
            resource.setrlimit(resource.RLIMIT_CPU, (limit_s, resource.RLIM_INFINITY))
            signal.alarm(WAIT_S)
            if any(report.failed for report in runtestprotocol(test, log=False, nextitem=following)):
                return False
            if time.process_time() > effort_s:
                break
        return True
