"""Whatever a board does, the node gets the software's result."""

from itertools import count

import pytest

from tests.fpga.boards import GAMES, ON_PAPER, SOFTWARE, ModelCore, captured_log, events, same
from wattmesh_fpga.agent import driver, registers
from wattmesh_fpga.kernel import BoardKernel
from wattmesh_orchestrator.auction import game
from wattmesh_orchestrator.auction.game import Bid, Games, Lot
from wattmesh_protocol import charter
from wattmesh_protocol.units import MAX_PRICE, MAX_WH


def play_on(core, games=GAMES):
    log, lines = captured_log()
    assert same(BoardKernel(lambda: core, SOFTWARE, log)(games), SOFTWARE(games))
    return lines


def test_the_log_counts_what_the_board_played():
    (line,) = play_on(ModelCore())
    assert (line["event"], line["games"], line["cycles"]) == ("board_played", 2, 2000)
    assert line["awards"] == len(SOFTWARE(GAMES).awards)


@pytest.mark.parametrize(
    ("faults", "reason"),
    [
        ({registers.IDENTITY: 0xDEADBEEF}, "wrong core: its identity is 0xdeadbeef"),
        ({registers.VERSION: 2}, "wrong core: its version is 2"),
        ({registers.STATUS: registers.BUSY}, "hangs"),
        ({registers.STATUS: registers.BUSY, registers.CYCLES: count(0, 1000).__next__}, "hangs"),
        ({registers.STATUS: registers.REFUSED}, "refused"),
        ({registers.AWARD_COUNT: -1}, "wrong answer"),
        ({registers.AWARD_COUNT: 2}, "wrong answer"),
        ({registers.ROUNDS_PLAYED: 5}, "wrong answer"),
        ({registers.AWARDS: 1}, "wrong answer"),
        ({registers.AWARDS + 4: 49}, "wrong answer"),
        # Between the floor and the limit, so no check of the rules could tell.
        ({registers.AWARDS + 8: 71}, "wrong answer to game 1 of 2"),
    ],
)
def test_a_faulty_board_is_logged(faults, reason):
    (line,) = play_on(ModelCore(faults))
    assert (line["event"], line["level"]) == ("board_failed", "warning")
    assert reason in line["reason"]


@pytest.mark.parametrize(
    "large",
    [
        (ON_PAPER[0], [Bid(1, 95, 10, 8)] * 101),
        (Lot(100, 10, 100, 10, 51), ON_PAPER[1]),
        (Lot(2**27, 10, 100, 10, 2), ON_PAPER[1]),
        (ON_PAPER[0], [Bid(60, 2**30, 10, 10)]),
    ],
)
def test_only_the_game_that_is_too_large_stays_off_the_board(large):
    core = ModelCore()
    lines = play_on(core, Games.of([ON_PAPER, large, ON_PAPER], rounds=8))
    assert [(line["event"], line["games"]) for line in lines] == [("game_too_large", 1), ("board_played", 2)]
    assert core.games == 2


def test_too_many_rounds_open_no_board():
    assert events(play_on(None, Games.of([ON_PAPER], rounds=256))) == ["game_too_large"]


def test_every_game_that_the_protocol_allows_fits():
    lot = Lot(MAX_WH, -MAX_PRICE, MAX_PRICE, MAX_PRICE, game.MAX_SUB_GAMES)
    bids = [Bid(MAX_WH, MAX_PRICE, -MAX_PRICE, MAX_PRICE)] * charter.MAX_BIDDERS
    assert driver.Game(lot, bids, charter.MAX_ROUNDS).fits()


def test_a_slow_board_plays_what_it_has_time_for(monkeypatch):
    monkeypatch.setattr(driver, "START_WITHIN_S", -1)
    lines = play_on(ModelCore())
    assert [(line["event"], line["games"]) for line in lines] == [
        ("board_played", 1),
        ("board_out_of_time", 1),
    ]


def test_a_failed_board_rests_ever_longer_until_it_works():
    core, (log, lines), now = ModelCore({registers.VERSION: 0}), captured_log(), 0
    kernel = BoardKernel(lambda: core, SOFTWARE, log, lambda: now)
    tried = []
    for now in range(0, 11_200, 30):
        core.faults = {} if now == 11_010 else {registers.VERSION: 0}
        assert same(kernel(GAMES), SOFTWARE(GAMES))
        if lines[-1]["event"] != "board_resting":
            tried.append(now)
    assert tried == [0, 30, 90, 210, 450, 930, 1890, 3810, 7410, 11_010, 11_040, 11_070, 11_130]
    assert events(lines).count("board_played") == 1
