"""Runs inside the simulator: cocotbext-axi masters the bus, and stalls all five channels at random."""

import logging
import struct
from itertools import islice
from random import Random

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, RisingEdge
from cocotbext.axi import AxiLiteBus, AxiLiteMaster, AxiResp

from wattmesh_fpga.agent import registers
from wattmesh_fpga.agent.driver import Result
from wattmesh_fpga.check import generated_games, largest_game
from wattmesh_fpga.kernel import agrees
from wattmesh_orchestrator.auction.reference import play

bounded_test = cocotb.test(timeout_time=2, timeout_unit="ms")


class Bench:
    def __init__(self, dut):
        self.dut, self.stalls = dut, {"b": 0, "r": 0}
        logging.getLogger(f"cocotb.{dut._name}").setLevel(logging.WARNING)
        Clock(dut.s_axi_aclk, 10, "ns").start()
        bus = AxiLiteBus.from_prefix(dut, "s_axi")
        self.master = AxiLiteMaster(bus, dut.s_axi_aclk, dut.s_axi_aresetn, reset_active_level=False)
        writes, reads = self.master.write_if, self.master.read_if
        channels = (writes.aw_channel, writes.w_channel, writes.b_channel, reads.ar_channel, reads.r_channel)
        for seed, channel in enumerate(channels):
            channel.set_pause_generator(pauses(Random(seed)))

    async def reset(self):
        self.dut.s_axi_aresetn.value = 0
        await ClockCycles(self.dut.s_axi_aclk, 4)
        self.dut.s_axi_aresetn.value = 1
        await ClockCycles(self.dut.s_axi_aclk, 1)
        return self

    async def watch(self, channel, payload):
        """An answer that is not taken must stand unchanged."""
        valid, ready = (getattr(self.dut, f"s_axi_{channel}{name}") for name in ("valid", "ready"))
        held = None
        while True:
            await RisingEdge(self.dut.s_axi_aclk)
            assert held is None or (valid.value and payload.value == held)
            held = payload.value if valid.value and not ready.value else None
            self.stalls[channel] += held is not None

    async def write(self, offset, *words):
        answer = await self.master.write(offset, struct.pack(f"<{len(words)}i", *words))
        assert answer.resp == AxiResp.OKAY

    async def read(self, offset, count=1):
        answer = await self.master.read(offset, 4 * count)
        assert answer.resp == AxiResp.OKAY
        return list(struct.unpack(f"<{count}i", answer.data))

    async def start(self, game):
        await self.write(registers.ENERGY, *game.lot, len(game.bids), game.rounds)
        await self.write(registers.BIDS, *(value for bid in game.bids for value in bid))
        await self.write(registers.CONTROL, registers.START)

    async def result(self):
        while (await self.read(registers.STATUS))[0] & registers.BUSY:
            await ClockCycles(self.dut.s_axi_aclk, 50)
        count, rounds, cycles = await self.read(registers.AWARD_COUNT, 3)
        words = await self.read(registers.AWARDS, 4 * count + 4)
        assert not any(words[4 * count :]) and not any(words[3::4])
        return Result([words[4 * row : 4 * row + 3] for row in range(count)], rounds, cycles)


def pauses(random):
    while True:
        yield from [True] * random.choice((0, 0, 1, 2, 7)) + [False] * random.choice((1, 1, 5))


def short_games(count):
    games = (game for game in generated_games(3) if game.bids and game.lot.sub_games * game.rounds < 100)
    return islice(games, count)


@bounded_test
async def games_under_back_pressure(dut):
    bench = await Bench(dut).reset()
    cocotb.start_soon(bench.watch("b", dut.s_axi_bresp))
    cocotb.start_soon(bench.watch("r", dut.s_axi_rdata))
    awards = 0
    for game in short_games(10):
        # Reads cross the writes.
        reading = cocotb.start_soon(bench.read(registers.IDENTITY, 2))
        await bench.start(game)
        assert await reading == [registers.CORE_IDENTITY, registers.CORE_VERSION]
        result = await bench.result()
        assert agrees(game, result, play)
        assert await bench.read(registers.ENERGY, 7) == [*game.lot, len(game.bids), game.rounds]
        assert await bench.read(registers.STATUS) == [0]
        awards += len(result.awards)
    assert awards > 20 and min(bench.stalls.values()) > 50


@bounded_test
async def bad_writes_are_refused_and_change_nothing(dut):
    bench = await Bench(dut).reset()
    before = await bench.read(0, 16)
    for offset, data in (
        *((registers.SUB_GAMES, struct.pack("<i", count)) for count in (0, 51, 65)),
        *((registers.BIDDERS, struct.pack("<i", count)) for count in (-1, 101)),
        *((registers.ROUNDS, struct.pack("<i", count)) for count in (0, 256)),
        (registers.FLOOR, b"\x07"),
        (registers.CONTROL, struct.pack("<i", 3)),
        (registers.IDENTITY, bytes(4)),
        (registers.BIDS + 16 * registers.MAX_BIDDERS, bytes(4)),
        (registers.AWARDS, bytes(4)),
    ):
        assert (await bench.master.write(offset, data)).resp == AxiResp.OKAY
        assert await bench.read(registers.STATUS) == [registers.REFUSED]
        assert await bench.read(registers.ENERGY, 8) == before[8:]
        await bench.write(registers.CONTROL, registers.RESET)
        assert await bench.read(0, 16) == before


@bounded_test
async def a_running_game_takes_no_writes(dut):
    bench, game = await Bench(dut).reset(), largest_game(1)
    await bench.start(game)
    await bench.write(registers.FLOOR, 350_000)
    await bench.write(registers.BIDS + 16 * 99, 1, 999_999, 999_999, 0)
    assert await bench.read(registers.STATUS) == [registers.BUSY | registers.REFUSED]
    first = await bench.result()
    await bench.write(registers.CONTROL, registers.START)
    assert await bench.result() == first and agrees(game, first, play)


@bounded_test
async def either_reset_ends_a_game_and_the_next_is_right(dut):
    bench = await Bench(dut).reset()
    resets = (bench.reset, lambda: bench.write(registers.CONTROL, registers.RESET))
    for game, reset in zip(short_games(2), resets, strict=True):
        await bench.start(largest_game())
        await ClockCycles(dut.s_axi_aclk, 300)
        assert await bench.read(registers.STATUS) == [registers.BUSY]
        await reset()
        assert await bench.read(registers.STATUS, 4) == [0, 0, 0, 0]
        await bench.start(game)
        assert agrees(game, await bench.result(), play)
