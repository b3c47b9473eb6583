"""A rehearsal's shared time, on a wall clock that the tests set."""

import random
from contextlib import ExitStack

import pytest

from wattmesh_deploy.rehearsal.pace import PATIENCE_TICKS, TICK_WALL_S, SharedTime, Timekeeper, clock_handles

OPENING, SPEED, ROUND_S, LEAD_S = 1_491_202_800, 3600, 108, 150


class Street(ExitStack):
    def __init__(self):
        super().__init__()
        self.wall, taken = 12_345.678, self.enter_context(clock_handles(3, SPEED))
        self.keeper = Timekeeper(taken[0], OPENING, LEAD_S, lambda: self.wall)
        self.times = [SharedTime(handle, lambda: self.wall) for handle in taken]

    def run(self, ticks, working=(0, 1, 2)):
        """Returns how far the street's time has moved."""
        before = self.keeper.now()
        for _ in range(ticks):
            for handle in working:
                self.times[handle].hold_for(self.times[handle].now() + ROUND_S)
            self.keeper.tick()
            self.wall += TICK_WALL_S
        return self.keeper.now() - before


@pytest.fixture
def street():
    with Street() as street:
        yield street


def test_time_runs_at_its_speed_while_all_keep_up(street):
    assert street.run(1000) == pytest.approx(1000 * TICK_WALL_S * SPEED)


def test_time_waits_for_the_last_to_start(street):
    assert street.run(PATIENCE_TICKS, working=(0, 1)) == LEAD_S


def test_time_that_was_waited_is_not_made_up(street):
    street.run(10)
    assert street.run(300, working=(0, 1)) <= ROUND_S + LEAD_S
    assert street.run(100) == pytest.approx(100 * TICK_WALL_S * SPEED)


def test_a_machine_that_sleeps_for_an_hour_skips_nothing_and_gives_nobody_up(street):
    street.run(10)
    before = street.keeper.now()
    street.wall += 3600
    street.run(PATIENCE_TICKS - 10, working=(0, 1))
    assert street.keeper.now() - before <= ROUND_S + LEAD_S


@pytest.mark.parametrize("working", [(0, 1), (0,), ()])
def test_the_stopped_are_left_behind_and_waited_for_again_once_they_are_back(street, working):
    for _ in range(2):
        street.run(10)
        assert street.run(PATIENCE_TICKS, working) <= ROUND_S + LEAD_S
        street.run(20, working)
        assert street.run(2000, working) == pytest.approx(2000 * TICK_WALL_S * SPEED)


@pytest.mark.parametrize("seed", range(5))
def test_however_processes_take_turns_time_never_goes_back_or_leaves_one_behind(street, seed):
    draw, dues, seen = random.Random(seed), [OPENING] * 3, OPENING
    for _ in range(5000):
        street.wall += draw.choice((0.0001, 0.001, 0.01, 0.5))
        if (handle := draw.randrange(4)) == 3:
            street.keeper.tick()
            continue
        now = street.times[handle].now()
        assert seen <= now <= min(dues) + LEAD_S
        seen = now
        if now >= dues[handle]:
            dues[handle] = now + ROUND_S
            street.times[handle].hold_for(dues[handle])
    assert seen > OPENING + 100 * ROUND_S
