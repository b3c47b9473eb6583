"""Work on several cores, in forked processes that share what is loaded and end with their parent."""

import multiprocessing
import os
import signal
import traceback
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from wattmesh_protocol.errors import FailureError

KILLED = "One of the processes was killed. Check that there is memory enough."

_T = TypeVar("_T")
_Case = TypeVar("_Case")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True, slots=True)
class _Failed:
    error: Exception


@dataclass(frozen=True, slots=True)
class Team:
    """Processes that work in step. The parent is number 0, and passes on what the others swap."""

    number: int = 0
    size: int = 1
    pipes: Sequence[Connection] = ()

    def swap(self, parts: Sequence[_T]) -> list[_T]:
        """Gives each process its part, and returns what each gave this one. All must call it."""
        if self.number:
            self.pipes[0].send(parts)
            given: list[_T] = self.pipes[0].recv()
            return given
        rows = [parts, *map(_hear, self.pipes)]
        for number, pipe in enumerate(self.pipes, start=1):
            with suppress(OSError):  # The next swap tells of its death.
                pipe.send([row[number] for row in rows])
        return [row[0] for row in rows]

    def share(self, own: _T) -> list[_T]:
        return self.swap([own] * self.size)


@contextmanager
def forked_team(size: int, work: Callable[[Team], object]) -> Iterator[Team]:
    """The children do `work`, and the caller takes the parent's part. Leaving ends them."""
    pipes: list[Connection] = []
    children: list[BaseProcess] = []
    try:
        for number in range(1, size):
            ours, theirs = multiprocessing.Pipe()
            pipes.append(ours)
            with theirs:
                arguments = (work, Team(number, size, [theirs]), pipes)
                child = multiprocessing.get_context("fork").Process(target=_serve, args=arguments)
                child.start()
                children.append(child)
        yield Team(0, size, pipes)
    finally:
        for pipe in pipes:
            pipe.close()
        for started in children:
            started.join()


def forked_map(
    work: Callable[[_Case], _T], cases: Sequence[_Case], processes: int, in_child: Callable[[], None]
) -> Generator[_T, None, None]:
    """The results in order. With several processes, each begins with `in_child`, and takes cases in turn."""
    workers = min(processes, len(cases))
    if workers <= 1:
        yield from map(work, cases)
        return

    def take_part(team: Team) -> None:
        in_child()
        for case in cases[team.number - 1 :: workers]:
            team.pipes[0].send(work(case))

    with forked_team(1 + workers, take_part) as team:
        for index in range(len(cases)):
            yield _hear(team.pipes[index % workers])


def _serve(work: Callable[[Team], object], team: Team, parents_ends: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for pipe in parents_ends:
        pipe.close()
    try:
        work(team)
    except Exception as error:
        error.add_note(traceback.format_exc())
        with suppress(OSError):  # The error may be that the parent has gone.
            team.pipes[0].send(_Failed(error))


def _hear(pipe: Connection) -> Any:
    try:
        news = pipe.recv()
    except (EOFError, OSError):
        raise FailureError(KILLED) from None
    if isinstance(news, _Failed):
        raise news.error
    return news
