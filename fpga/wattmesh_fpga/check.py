"""Generated games, played on a board against a software kernel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from random import Random

import numpy as np

from wattmesh_fpga.agent.driver import Game
from wattmesh_fpga.agent.registers import MAX_BIDDERS, MAX_ROUNDS, MAX_SUB_GAMES
from wattmesh_fpga.kernel import Board, agrees
from wattmesh_orchestrator.auction.game import Bid, Kernel, Lot
from wattmesh_protocol.units import MAX_PRICE, MAX_WH

_USUAL_ROUNDS = 90


@dataclass(slots=True)
class Checked:
    games: int = 0
    mismatched: list[int] = field(default_factory=list)
    """The numbers of the games that differed, from 1."""
    largest_game_cycles: int = 0


def check(
    board: Board, software: Kernel, count: int, seed: int, on_progress: Callable[[int], None]
) -> Checked:
    checked = Checked()
    for number, game in enumerate(islice(generated_games(seed), count), start=1):
        (result,) = board.play([game])
        checked.games += 1
        if not agrees(game, result, software):
            checked.mismatched.append(number)
        if number == 1:
            checked.largest_game_cycles = result.cycles
        on_progress(number)
    return checked


def largest_game(sub_games: int = MAX_SUB_GAMES) -> Game:
    """The benchmark's game, in which no bid meets the ask before the last round of any sub-game."""
    random = np.random.default_rng(0)
    bids = [
        Bid(60_000, int(random.integers(200_000, 300_000)), 80_000, int(random.integers(1, 200)))
        for _ in range(MAX_BIDDERS)
    ]
    return Game(Lot(50_000, 80_000, 400_000, 1_000, sub_games), bids, _USUAL_ROUNDS)


def busiest_game(rounds: int = _USUAL_ROUNDS) -> Game:
    """All rounds and the most awards there can be: only the last award ends both a bid and a piece."""
    bids = [Bid(501, 80_000, 80_000, 0)] * MAX_BIDDERS
    return Game(Lot(50_050, 80_000, 400_000, 0, MAX_SUB_GAMES), bids, rounds)


def generated_games(seed: int) -> Iterator[Game]:
    yield from (largest_game(), busiest_game(), busiest_game(MAX_ROUNDS))
    random = Random(seed)
    while True:
        yield _random_game(random)


def _random_game(random: Random) -> Game:
    # Some games have only everyday values, and some mostly edges. Tiny prices meet exactly, and often.
    edge_share = random.choice((0.0, 0.1, 0.6))
    scale = random.choice((20, 400_000, 400_000, MAX_PRICE))

    def draw(edges: tuple[int, ...], lowest: int, highest: int) -> int:
        return random.choice(edges) if random.random() < edge_share else random.randint(lowest, highest)

    def prices() -> list[int]:
        edges = (-MAX_PRICE, 1 - MAX_PRICE, -1, 0, 1, MAX_PRICE - 1, MAX_PRICE)
        return sorted(draw(edges, -scale // 4, scale) for _ in range(2))

    def step() -> int:
        return draw((0, 1, MAX_PRICE // 2, MAX_PRICE), 0, 1 + scale // random.choice((10, 100, 2000)))

    def energy_wh(usual_most: int) -> int:
        return draw((0, 1, MAX_SUB_GAMES - 1, MAX_WH - 1, MAX_WH), 1, usual_most)

    def bid() -> Bid:
        opening, limit = prices()
        return Bid(energy_wh(400), limit, opening, step())

    floor, ask = prices()
    lot = Lot(energy_wh(8000), floor, ask, step(), draw((1, 2, MAX_SUB_GAMES), 1, MAX_SUB_GAMES))
    # Bidders of one kind tie.
    kinds = [bid() for _ in range(random.choice((1, 3, 10, 200)))]
    bidders = draw((0, 1, MAX_BIDDERS - 1, MAX_BIDDERS), 1, random.choice((16, MAX_BIDDERS)))
    rounds = draw((1, 2, 8, 9, 241, 249, MAX_ROUNDS), 1, _USUAL_ROUNDS + 10)
    return Game(lot, random.choices(kinds, k=bidders), rounds)
