"""One lane: the bidders of one column, and the pipeline that raises their bids by Eq. 4."""

from amaranth import Cat, ClockDomain, ClockSignal, Instance, Module, Mux, Signal, Value
from amaranth.lib.data import StructLayout

from fpga.core.parts import BID, PRICE, Table, delayed
from wattmesh_fpga import CORE_NAME
from wattmesh_fpga.agent.registers import PRICE_BITS, STEP_BITS
from wattmesh_orchestrator.auction.game import MAX_PRESSURE

LANE_NAME = f"{CORE_NAME}_lane"

BANKS = 4
"""Pressures and prices are kept for this many rounds, so a round that began too early can be dropped."""

PRESS, CAP, SHIFT, RAISE, LIMIT, STORE = STAGES = range(6)


def sweep_layout(rows: int) -> StructLayout:
    """One row on its way down the lanes. It is read from the bank `source`, and written to `target`."""
    flags = dict.fromkeys(("is_valid", "is_last_row", "raising", "from_opening"), 1)
    banks = dict.fromkeys(("source", "target"), range(BANKS))
    return StructLayout({"row": range(max(rows, 2)), **banks, "shift": range(32), **flags})


class Lane:
    """All lanes are instances of one Verilog module, so Yosys and Verilator each work on it only once."""

    def __init__(self, rows: int) -> None:
        self.stages = [Signal(sweep_layout(rows), name=f"stage{stage}") for stage in STAGES]

        # While no sweep runs, `restart` ends the wait of the bidder that the stage SHIFT names, and notes
        # `still_lacks`. With `enter`, it also stores `bid`.
        self.restart = Signal()
        self.enter = Signal()
        self.bid = Signal(BID)
        self.still_lacks = Signal()

        # These are of the bidder in the stage STORE.
        self.price = Signal(PRICE)
        self.lacks = Signal()
        self.would_raise = Signal()

        inputs = (*self.stages, self.restart, self.enter, self.bid, self.still_lacks)
        self._inputs, self._outputs = (
            list(map(Value.cast, inputs)),
            [self.price, self.lacks, self.would_raise],
        )
        self._domain = ClockDomain("sync", reset_less=True)
        self.ports = [self._domain.clk, *self._inputs, *self._outputs]

    def instance(self) -> Instance:
        inputs = (("i", port.name, port) for port in self._inputs)
        outputs = (("o", port.name, port) for port in self._outputs)
        return Instance(LANE_NAME, ("i", "clk", ClockSignal()), *inputs, *outputs)

    def definition(self) -> Module:
        m = Module()
        m.domains.sync = self._domain
        pressing, capping, shifting, raising, limiting, storing = self.stages
        rows = 2 ** len(pressing.row)

        limits, openings = (Table(m, name, PRICE_BITS, rows) for name in ("limits", "openings"))
        sensitivities, lackers = Table(m, "sensitivities", STEP_BITS, rows), Table(m, "lackers", 1, rows)
        pressures = Table(m, "pressures", STEP_BITS, rows * BANKS)
        prices = Table(m, "prices", PRICE_BITS, rows * BANKS)
        limits.write(shifting.row, self.bid.limit, self.enter)
        openings.write(shifting.row, self.bid.opening, self.enter)
        sensitivities.write(shifting.row, self.bid.sensitivity, self.enter)
        lackers.write(shifting.row, self.still_lacks, self.restart)

        # Adding the sensitivity each round, up to the cap, equals capping its product with the wait.
        sensitivity = sensitivities.read(pressing.row)
        pressed = delayed(m, "pressed", pressures.read(Cat(pressing.row, pressing.source)) + sensitivity)
        is_sensitive = delayed(m, "is_sensitive", sensitivity.any(), LIMIT - PRESS)

        # Between sweeps the pressure is 0, which is what `restart` stores.
        capped = Mux(pressed >= MAX_PRESSURE, MAX_PRESSURE, pressed[:STEP_BITS])
        pressure = delayed(m, "pressure", Mux(capping.is_valid, capped, 0))

        is_pressed = shifting.is_valid & shifting.raising
        pressures.write(Cat(shifting.row, shifting.target), pressure, is_pressed | self.restart)
        step = delayed(m, "step", pressure >> shifting.shift)
        last_price = prices.read(Cat(shifting.row, shifting.source))
        before = delayed(m, "before", Mux(shifting.from_opening, openings.read(shifting.row), last_price))

        raised = delayed(m, "raised", before.as_signed() + step)
        limit = delayed(m, "limit", limits.read(raising.row).as_signed())

        is_below_limit, lacks = raised < limit, lackers.read(limiting.row)
        m.d.sync += [
            self.price.eq(Mux(is_below_limit, raised, limit)),
            self.lacks.eq(lacks),
            self.would_raise.eq(lacks & is_sensitive & is_below_limit),
        ]

        prices.write(Cat(storing.row, storing.target), self.price, storing.is_valid)
        return m
