"""The shapes of the game's numbers, and small building blocks."""

from amaranth import Module, Mux, Signal, Value, signed, unsigned
from amaranth.lib.data import StructLayout
from amaranth.lib.memory import Memory

from wattmesh_fpga.agent.registers import ENERGY_BITS, MAX_BIDDERS, PRICE_BITS, STEP_BITS

ENERGY = unsigned(ENERGY_BITS)
PRICE = signed(PRICE_BITS)
STEP = unsigned(STEP_BITS)

BID = StructLayout({"energy_wh": ENERGY, "limit": PRICE, "opening": PRICE, "sensitivity": STEP})
AWARD = StructLayout({"bidder": range(MAX_BIDDERS), "energy_wh": ENERGY, "price": PRICE})


def least(first: Value, second: Value) -> Value:
    return Mux(first < second, first, second)


def delayed(m: Module, name: str, value: Value, cycles: int = 1) -> Value:
    for cycle in range(cycles):
        register = Signal(value.shape(), name=f"{name}_{cycle + 1}", reset_less=True)
        m.d.sync += register.eq(value)
        value = register
    return value


class Table:
    """A small memory that is read within the cycle, which makes it LUT RAM."""

    def __init__(self, m: Module, name: str, width: int, depth: int) -> None:
        self._m = m
        m.submodules[name] = memory = Memory(shape=width, depth=depth, init=[])
        self._reader, self._writer = memory.read_port(domain="comb"), memory.write_port()

    def read(self, row: Value) -> Value:
        self._m.d.comb += self._reader.addr.eq(row)
        return self._reader.data

    def write(self, row: Value, value: Value, when: Value) -> None:
        self._m.d.comb += [self._writer.addr.eq(row), self._writer.data.eq(value), self._writer.en.eq(when)]
