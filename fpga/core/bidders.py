"""The bidders, in rows of parallel lanes. A sweep takes one row a cycle, and finds the highest bid."""

from typing import NamedTuple

from amaranth import Cat, Const, Elaboratable, Module, Mux, Signal, Value
from amaranth.lib.data import View

from fpga.core.lane import BANKS, SHIFT, STAGES, STORE, Lane, sweep_layout
from fpga.core.parts import BID, PRICE, delayed
from wattmesh_fpga.agent.registers import MAX_BIDDERS, MAX_ROUNDS, STEP_BITS
from wattmesh_orchestrator.auction.game import HALVING_ROUNDS

# A round can read a price only after the round before has stored it.
_MIN_ROUND_CYCLES = STORE + 1 - SHIFT
# From a row leaving the tree: the sweep's result, the game's decision, and the emptying of the stages.
_STOP_CYCLES = 3


class _Standing(NamedTuple):
    lacks: Value
    price: Value
    lane: Value


def rows_for(lanes: int) -> int:
    return -(-MAX_BIDDERS // lanes)


class Bidders(Elaboratable):
    """Bidder n is in row n // lanes and lane n % lanes, so tie order is by row and then by lane.

    Each round's sweep follows the last without waiting for its result, and writes to the next bank. So
    when a result stops the sweeps, that round's pressures and prices are still whole in their own bank.
    """

    def __init__(self, lanes: int) -> None:
        self.lanes, self.rows = lanes, rows_for(lanes)
        self._levels = (lanes - 1).bit_length()
        first_overwrite = (BANKS - 1) * _MIN_ROUND_CYCLES + 1 + SHIFT
        assert STORE + self._levels + _STOP_CYCLES <= first_overwrite, "the tree is too deep for the banks"

        # `enter` stores a bid and `serve` notes an award. Both end the wait of the bidder at `row`, `lane`.
        self.enter = Signal()
        self.serve = Signal()
        self.row = Signal(range(self.rows))
        self.lane = Signal(range(lanes))
        self.bid = Signal(BID)
        self.lacks = Signal()

        # Sweeps run while `sweeping`. The last four describe the first sweep, and each later one is a round.
        self.sweeping = Signal()
        self.last_row = Signal.like(self.row)
        self.bank = Signal(range(BANKS))
        self.rounds_left = Signal(range(MAX_ROUNDS + 1))
        self.from_opening = Signal()
        self.raising = Signal()

        # What a sweep found, in the cycle of `swept` only.
        self.swept = Signal()
        self.any_lacks = Signal()
        self.any_would_raise = Signal()
        self.highest = Signal(PRICE)
        self.highest_row = Signal.like(self.row)
        self.highest_lane = Signal.like(self.lane)

    def elaborate(self, platform: None) -> Module:
        m = Module()
        stages = [self._start_sweeps(m)]
        for number in range(1, STORE + self._levels + 1):
            stage = Signal(sweep_layout(self.rows), name=f"stage{number}", reset_less=True)
            m.d.sync += [stage.eq(stages[-1]), stage.is_valid.eq(stages[-1].is_valid & self.sweeping)]
            stages.append(stage)
        self._find_highest(m, self._add_lanes(m, stages[: len(STAGES)]), stages[-1])
        return m

    def _start_sweeps(self, m: Module) -> View:
        """The first stage of the lanes."""
        sweep = Signal(sweep_layout(self.rows), name="stage0")
        cycle = Signal(range(max(self.rows, _MIN_ROUND_CYCLES)))
        rounds_left = Signal.like(self.rounds_left)
        m.d.comb += [
            sweep.row.eq(cycle),
            sweep.is_last_row.eq(cycle == self.last_row),
            # F halves every eight rounds. Its cap at 2^30 needs no logic: pressure has only 30 bits.
            sweep.shift.eq(Mux(sweep.raising, rounds_left // HALVING_ROUNDS, STEP_BITS)),
        ]

        with m.If(~delayed(m, "was_sweeping", self.sweeping)):
            m.d.sync += [
                cycle.eq(0),
                rounds_left.eq(self.rounds_left),
                sweep.source.eq(self.bank - self.raising),
                sweep.target.eq(self.bank),
                sweep.raising.eq(self.raising),
                sweep.from_opening.eq(self.from_opening),
                sweep.is_valid.eq(self.sweeping),
            ]
        with m.Elif((cycle >= self.last_row) & (cycle >= _MIN_ROUND_CYCLES - 1)):
            m.d.sync += [
                cycle.eq(0),
                rounds_left.eq(rounds_left - 1),
                sweep.source.eq(sweep.target),
                sweep.target.eq(sweep.target + 1),
                sweep.raising.eq(1),
                sweep.from_opening.eq(0),
                sweep.is_valid.eq(self.sweeping),
            ]
        with m.Else():
            m.d.sync += [cycle.eq(cycle + 1), sweep.is_valid.eq(self.sweeping & (cycle < self.last_row))]
        return sweep

    def _add_lanes(self, m: Module, stages: list[View]) -> list[Lane]:
        restart = self.enter | self.serve
        with m.If(restart):
            m.d.sync += [stages[SHIFT].row.eq(self.row), stages[SHIFT].target.eq(self.bank)]
        # These reach every lane, so they come from registers.
        bid, lacks = delayed(m, "bid", self.bid.as_value()), delayed(m, "lacks", self.lacks)

        lanes = [Lane(self.rows) for _ in range(self.lanes)]
        for number, lane in enumerate(lanes):
            m.submodules[f"lane{number}"] = lane.instance()
            m.d.comb += [port.eq(stage) for port, stage in zip(lane.stages, stages, strict=True)]
            m.d.comb += [lane.bid.eq(bid), lane.still_lacks.eq(lacks)]
            is_meant = self.lane == number
            m.d.sync += [lane.restart.eq(restart & is_meant), lane.enter.eq(self.enter & is_meant)]
        return lanes

    def _find_highest(self, m: Module, lanes: list[Lane], leaving: View) -> None:
        """A tree finds the highest bid of each row. `leaving` is the row at its root."""
        standings = [
            _Standing(lane.lacks, lane.price, Const(number, self.lane.shape()))
            for number, lane in enumerate(lanes)
        ]
        for level in range(self._levels):
            standings = [
                _higher(m, f"level{level}_{index}", *standings[index : index + 2])
                for index in range(0, len(standings), 2)
            ]
        (best,) = standings
        would_raise = delayed(m, "would_raise", Cat(lane.would_raise for lane in lanes).any(), self._levels)

        m.d.sync += self.swept.eq(leaving.is_valid & leaving.is_last_row & self.sweeping)
        with m.If(leaving.is_valid):
            is_first_row = leaving.row == 0
            m.d.sync += self.any_would_raise.eq(would_raise | (self.any_would_raise & ~is_first_row))
            with m.If(is_first_row | ~self.any_lacks | (best.lacks & (best.price > self.highest))):
                m.d.sync += [
                    self.any_lacks.eq(best.lacks),
                    self.highest.eq(best.price),
                    self.highest_row.eq(leaving.row),
                    self.highest_lane.eq(best.lane),
                ]


def _higher(m: Module, name: str, first: _Standing, second: _Standing | None = None) -> _Standing:
    """One node of the tree, a cycle later. Of equal bids the first stays."""
    if second is not None:
        overtakes = second.lacks & (~first.lacks | (second.price > first.price))
        first = _Standing(*(Mux(overtakes, late, early) for early, late in zip(first, second, strict=True)))
    return _Standing(*(delayed(m, f"{name}_{field}", value) for field, value in first._asdict().items()))
