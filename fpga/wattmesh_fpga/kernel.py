"""A board as an auction kernel. Software checks each of its answers, and stands in whenever it fails."""

import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Protocol

from wattmesh_fpga.agent.driver import BoardError, Game, Result
from wattmesh_orchestrator.auction.game import Bid, Games, Kernel, Lot, Played

FIRST_BACKOFF_S = 30.0
LONGEST_BACKOFF_S = 3600.0


class Board(Protocol):
    def play(self, games: Sequence[Game]) -> list[Result]:
        """The results of the first games, at least one. Returns or raises BoardError within about 2 s."""

    def close(self) -> None: ...


class Log(Protocol):
    def debug(self, event: str, **details: object) -> None: ...

    def info(self, event: str, **details: object) -> None: ...

    def warning(self, event: str, **details: object) -> None: ...


def agrees(game: Game, result: Result, software: Kernel) -> bool:
    expected = software(Games.of([(Lot(*game.lot), [Bid(*bid) for bid in game.bids])], game.rounds))
    return (result.awards, result.rounds) == (expected.awards.tolist(), expected.rounds)


class BoardKernel:
    """Opens its board on first use, so that a member that never sells has none.

    A seller signs its outcome, and a wrong winner or price can look as lawful as the right one. Only
    playing the game again tells them apart, so software plays every game too.
    """

    def __init__(
        self,
        open_board: Callable[[], Board],
        software: Kernel,
        log: Log,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self._open_board = open_board
        self._software = software
        self._log = log
        self._now = now
        self._board: Board | None = None
        self._backoff_s = FIRST_BACKOFF_S
        self._retry_at = now()

    def __call__(self, games: Games) -> Played:
        if self._now() < self._retry_at:
            self._log.debug("board_resting", games=len(games.lots))
        else:
            self._play_on_board(_split(games))
        return self._software(games)

    def close(self) -> None:
        if self._board is not None:
            self._board.close()
            self._board = None

    def _play_on_board(self, games: list[Game]) -> None:
        fitting = [game for game in games if game.fits()]
        if len(fitting) < len(games):
            self._log.warning("game_too_large", games=len(games) - len(fitting))
        if not fitting:
            return
        try:
            results = self._checked_results(fitting)
        except BoardError as error:
            self._log.warning("board_failed", reason=str(error), retry_s=self._backoff_s)
            self._retry_at = self._now() + self._backoff_s
            self._backoff_s = min(2 * self._backoff_s, LONGEST_BACKOFF_S)
            return
        self._backoff_s = FIRST_BACKOFF_S
        self._log.info(
            "board_played",
            games=len(results),
            awards=sum(len(result.awards) for result in results),
            cycles=sum(result.cycles for result in results),
        )
        if len(results) < len(fitting):
            self._log.warning("board_out_of_time", games=len(fitting) - len(results))

    def _checked_results(self, games: list[Game]) -> list[Result]:
        if self._board is None:
            self._board = self._open_board()
        results = self._board.play(games)
        for number, (game, result) in enumerate(zip(games, results, strict=False), start=1):
            if not agrees(game, result, self._software):
                raise BoardError(f"a wrong answer to game {number} of {len(games)}")
        return results


def _split(games: Games) -> list[Game]:
    bids, spans = games.bids.tolist(), pairwise(games.starts.tolist())
    return [
        Game(lot, bids[start:end], games.rounds)
        for lot, (start, end) in zip(games.lots.tolist(), spans, strict=True)
    ]
