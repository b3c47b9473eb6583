"""The bidders, in rows of parallel lanes. A sweep takes one row a cycle, and finds the highest bid."""

from typing import NamedTuple

from amaranth import Cat, Const, Elaboratable, Module, Mux, Signal, Value

from fpga.core.parts import BID, PRICE, STEP, Table, delayed, least
from wattmesh_fpga.agent.registers import MAX_BIDDERS, PRICE_BITS, STEP_BITS
from wattmesh_orchestrator.auction.game import MAX_PRESSURE

_LANE_STAGES = 3


class _Standing(NamedTuple):
    lacks: Value
    price: Value
    lane: Value


class Bidders(Elaboratable):
    """Bidder n sits in row n // lanes and lane n % lanes, so tie order is by row and then by lane."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.rows = lanes, -(-MAX_BIDDERS // lanes)

        # `seat` stores a bid and `serve` notes an award. Both end the wait of the bidder at `row` and `lane`.
        self.seat = Signal()
        self.serve = Signal()
        self.row = Signal(range(self.rows))
        self.lane = Signal(range(lanes))
        self.bid = Signal(BID)
        self.lacks = Signal()

        # `sweep` sends `row` down the lanes. The last three must hold until `swept`.
        self.sweep = Signal()
        self.is_last_row = Signal()
        self.from_opening = Signal()
        self.raising = Signal()
        self.shift = Signal(range(32))

        # What a sweep found. It stands from the cycle of `swept` until the next sweep.
        self.swept = Signal()
        self.any_lacks = Signal()
        self.any_would_raise = Signal()
        self.highest = Signal(PRICE)
        self.highest_row = Signal.like(self.row)
        self.highest_lane = Signal.like(self.lane)

    def elaborate(self, platform: None) -> Module:
        m = Module()
        levels = (self.lanes - 1).bit_length()
        rows, sweeps = [self.row], [self.sweep]
        for stage in range(_LANE_STAGES + levels):
            rows.append(delayed(m, f"row{stage}", rows[-1]))
            sweeps.append(Signal(name=f"sweep{stage}"))
            m.d.sync += sweeps[-1].eq(sweeps[-2])

        standings, would_raise = zip(
            *(self._lane(m, lane, rows, sweeps) for lane in range(self.lanes)), strict=True
        )
        for level in range(levels):
            standings = tuple(
                _higher(m, f"level{level}_{index}", *standings[index : index + 2])
                for index in range(0, len(standings), 2)
            )
        (best,) = standings
        row_would_raise = delayed(m, "would_raise", Cat(would_raise).any(), levels)
        is_last_row = delayed(m, "is_last_row", self.is_last_row, _LANE_STAGES + levels)

        m.d.sync += self.swept.eq(sweeps[-1] & is_last_row)
        with m.If(sweeps[-1]):
            is_first_row = rows[-1] == 0
            m.d.sync += self.any_would_raise.eq(row_would_raise | (self.any_would_raise & ~is_first_row))
            with m.If(is_first_row | ~self.any_lacks | (best.lacks & (best.price > self.highest))):
                m.d.sync += [
                    self.any_lacks.eq(best.lacks),
                    self.highest.eq(best.price),
                    self.highest_row.eq(rows[-1]),
                    self.highest_lane.eq(best.lane),
                ]
        return m

    def _lane(self, m: Module, lane: int, rows: list[Value], sweeps: list[Value]) -> tuple[_Standing, Value]:
        """Eq. 4 in three stages: press, shift, raise. Stage s works on `rows[s]`."""

        def table(name: str, width: int) -> Table:
            return Table(m, f"lane{lane}_{name}", width, self.rows)

        def register(name: str, value: Value, cycles: int = 1) -> Value:
            return delayed(m, f"lane{lane}_{name}", value, cycles)

        limits, openings, prices = (table(name, PRICE_BITS) for name in ("limits", "openings", "prices"))
        sensitivities, pressures = table("sensitivities", STEP_BITS), table("pressures", STEP_BITS)
        lackers = table("lackers", 1)

        seated = self.seat & (self.lane == lane)
        restarted = (self.seat | self.serve) & (self.lane == lane)
        limits.write(self.row, self.bid.limit, seated)
        openings.write(self.row, self.bid.opening, seated)
        sensitivities.write(self.row, self.bid.sensitivity, seated)
        lackers.write(self.row, self.lacks, restarted)

        # Adding the sensitivity each round, up to the cap, equals capping its product with the wait.
        sensitivity = sensitivities.read(rows[0])
        pressed = least(pressures.read(rows[0]) + sensitivity, Const(MAX_PRESSURE, STEP))
        pressure = register("pressure", pressed[:STEP_BITS])
        is_sensitive = register("is_sensitive", sensitivity.any(), 2)

        pressures.write(
            Mux(sweeps[1], rows[1], self.row),
            Mux(sweeps[1], pressure, 0),
            restarted | (sweeps[1] & self.raising),
        )
        step = register("step", Mux(self.raising, pressure >> self.shift, 0))
        before = register("before", Mux(self.from_opening, openings.read(rows[1]), prices.read(rows[1])))

        limit, lacks = limits.read(rows[2]).as_signed(), lackers.read(rows[2])
        raised = before.as_signed() + step
        is_below_limit = raised < limit
        price = register("price", Mux(is_below_limit, raised, limit)[:PRICE_BITS].as_signed())
        prices.write(rows[3], price, sweeps[3])

        standing = _Standing(register("lacks", lacks), price, Const(lane, self.lane.shape()))
        return standing, register("would_raise", lacks & is_sensitive & is_below_limit)


def _higher(m: Module, name: str, first: _Standing, second: _Standing | None = None) -> _Standing:
    """One node of the tree, a cycle later. Of equal bids the first stays."""
    if second is not None:
        overtakes = second.lacks & (~first.lacks | (second.price > first.price))
        first = _Standing(*(Mux(overtakes, late, early) for early, late in zip(first, second, strict=True)))
    return _Standing(*(delayed(m, f"{name}_{field}", value) for field, value in first._asdict().items()))
