"""Stand-ins that need no Verilator, and what the tests of boards share."""

import struct
import threading
from contextlib import closing, contextmanager
from dataclasses import replace

from structlog.processors import add_log_level
from structlog.testing import LogCapture
from typer.testing import CliRunner

from tests.support import home
from wattmesh._cli.fpga import app
from wattmesh_fpga.agent import registers
from wattmesh_fpga.agent.__main__ import read_keys
from wattmesh_fpga.agent.driver import Driver
from wattmesh_fpga.agent.server import Server
from wattmesh_node.runtime.logs import bound_log
from wattmesh_orchestrator.auction.game import Bid, Games, Lot
from wattmesh_orchestrator.auction.kernels import load_kernel

TARGET_CYCLES = 25_000
"""For the largest game, and for the one with the most awards in as many rounds."""

SOFTWARE = load_kernel("reference")
ON_PAPER = (Lot(100, 10, 100, 10, 2), [Bid(60, 95, 10, 10), Bid(30, 95, 10, 8)])
NEGATIVE = (Lot(7, -900, -100, 50, 3), [Bid(5, -200, -800, 9), Bid(5, -200, -800, 9)])
GAMES = Games.of([ON_PAPER, NEGATIVE], rounds=8)


class ModelCore:
    """The register map around a software kernel. `faults` overrides what an offset reads as."""

    def __init__(self, faults=None):
        self.faults = faults or {}
        self.words = {registers.IDENTITY: registers.CORE_IDENTITY, registers.VERSION: registers.CORE_VERSION}
        self.games = 0

    def read(self, offset):
        word = self.faults.get(offset, self.words.get(offset, 0))
        return (word() if callable(word) else word) % 2**32

    def write(self, offset, data):
        self._store(offset, struct.unpack(f"<{len(data) // 4}i", data))
        if offset == registers.CONTROL and self.words[offset] == registers.START:
            *lot, bidders, rounds = self._load(registers.ENERGY, 7)
            bids = [self._load(registers.BIDS + 16 * row, 4) for row in range(bidders)]
            played = load_kernel("numpy")(Games.of([(lot, bids)], rounds))
            self._store(registers.AWARD_COUNT, [len(played.awards), played.rounds, 1000])
            for row, award in enumerate(played.awards.tolist()):
                self._store(registers.AWARDS + 16 * row, award)
            self.games += 1

    def play(self, games):
        return Driver(self).play(games)

    def close(self):
        pass

    def _store(self, offset, words):
        self.words |= {offset + 4 * index: word for index, word in enumerate(words)}

    def _load(self, offset, count):
        return [self.words[offset + 4 * index] for index in range(count)]


def captured_log():
    capture = LogCapture()
    return bound_log(None, "debug", [add_log_level, capture]), capture.entries


def events(lines):
    return [line["event"] for line in lines]


def same(played, expected):
    return (played.awards.tolist(), played.rounds) == (expected.awards.tolist(), expected.rounds)


def fpga(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@contextmanager
def agent(bundle, play, listen="127.0.0.1:0"):
    """The agent's server in a thread. Yields its address."""
    stop = threading.Event()

    def serve():
        while not stop.is_set():
            server.serve_once(0.02)

    with closing(Server(listen, read_keys(bundle / "board/agent.key"), play)) as server:
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield server.address
        finally:
            stop.set()
            thread.join()


def node_with(board):
    return replace(home("home-01"), kernel="fpga", board=board)
