"""A community's trading days as the steps of a PettingZoo environment.

A reward comes a step late, as tomorrow's auction precedes today's settlement. To settle first would show an
agent its future, and give other bills than `simulate`.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, TypeAlias

import msgspec
import numpy as np
from gymnasium import spaces
from gymnasium.utils import EzPickle
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from wattmesh._api.numbers import checked_seed
from wattmesh._learning.agent import SEEN_BY_SLOT, WEEKDAY, Action, Agent, Observation
from wattmesh._results.figures import booked_day
from wattmesh._results.totals import Totals
from wattmesh_deploy.community.runs import check_covers
from wattmesh_deploy.processes.gc_tuning import rare_collections
from wattmesh_deploy.simulation.direct import DirectRun, can_play_directly
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.settings.section import nearest
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.markets import AUCTION_STAGES
from wattmesh_protocol.messages import Step
from wattmesh_protocol.slots import DAY_S, Period
from wattmesh_protocol.timetable import Timetable
from wattmesh_protocol.units import AMOUNT_SCALE, MAX_WH, Floats

_Observations: TypeAlias = dict[str, Observation]
_Infos: TypeAlias = dict[str, dict[str, Any]]
# In kWh, and so far above all energies and prices, even where contracts add up.
_MOST_SEEN = MAX_WH


class AuctionEnv(ParallelEnv[str, Observation, Any], EzPickle):
    """See `wattmesh.learning.parallel_env`. A copy, as for another process, is one that has not begun."""

    def __init__(
        self, charter: Charter, nodes: Sequence[NodeSettings], period: Period, agents: Sequence[str] | None
    ) -> None:
        EzPickle.__init__(self, charter, nodes, period, agents)
        _check_playable(charter, nodes, period)
        self._charter, self._nodes, self._period = charter, nodes, period
        self.metadata, self.render_mode = {"name": "wattmesh_auction_v0", "render_modes": []}, None
        self.possible_agents, self.agents = _chosen(charter, agents), list[str]()
        self._shape = len(Action._fields), DAY_S // (charter.slot_minutes * 60)
        self.action_spaces = {name: spaces.Box(-1, 1, self._shape) for name in self.possible_agents}
        self.observation_spaces = {name: _observation_space(self._shape[1]) for name in self.possible_agents}

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def reset(self, seed: int | None = None, options: object = None) -> tuple[_Observations, _Infos]:
        """Begins the first day anew. `seed` breaks ties as in `simulate`, and holds for later resets too."""
        if seed is not None:
            self._charter = msgspec.structs.replace(self._charter, seed=checked_seed(seed))
        self._run, self._totals = DirectRun(self._charter, self._nodes, self._period), Totals()
        self._steps, self._bid_for = deque(self._run.timetable), set[date]()
        self.agents, slot_s = list(self.possible_agents), self._charter.slot_minutes * 60
        self._agents = {name: Agent(self._run.members[name], slot_s) for name in self.agents}
        self._run.begin(self._steps[0])
        return self._advance()

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[_Observations, dict[str, float], dict[str, bool], dict[str, bool], _Infos]:
        """Plays up to the next day's first auction. A reward is for the days that closed meanwhile."""
        if not self.agents:
            raise InputError("No episode is under way. Call reset() first.")
        checked, day = self._checked(actions), self._charter.day(self._steps[0].day)
        for name, agent in self._agents.items():
            agent.act(day, checked[name] if name in checked else np.zeros(self._shape))
        self._bid_for.add(day.date)
        # If a member's own function fails, the day is half played, and only a reset goes on.
        self.agents = []
        observations, infos = self._advance()
        rewards = {name: float(sum(info["savings"].values())) for name, info in infos.items()}
        is_over = not self._steps
        self.agents = [] if is_over else list(self.possible_agents)
        return observations, rewards, dict.fromkeys(infos, False), dict.fromkeys(infos, is_over), infos

    def render(self) -> None:
        """There is nothing to draw."""

    def _advance(self) -> tuple[_Observations, _Infos]:
        """Up to the next auction for which the agents have not acted, or to the end."""
        steps, totals = self._steps, self._totals
        savings: dict[str, dict[date, float]] = {name: {} for name in self._agents}
        with rare_collections():
            while steps and not self._awaits_actions(steps[0]):
                step = steps.popleft()
                if closed := self._run.play(step):
                    before = {name: totals.saving_of(name) for name in savings}
                    totals.add(booked := booked_day(self._charter, step.day, closed))
                    for name in savings.keys() & booked.books.keys():
                        saved = totals.saving_of(name) - before[name]
                        savings[name][step.day] = saved / AMOUNT_SCALE
                if steps:
                    self._run.begin(steps[0])
            coming = steps[0] if steps else None
            observations = {name: agent.observe(coming) for name, agent in self._agents.items()}
        return observations, {
            name: {
                "day": coming and coming.day,
                "savings": own,
                "bill": totals.bills[name] / AMOUNT_SCALE,
                "unmetered_slots": totals.unmetered_slots[name],
            }
            for name, own in savings.items()
        }

    def _awaits_actions(self, step: Step) -> bool:
        return step.stage in AUCTION_STAGES and step.day not in self._bid_for

    def _checked(self, actions: Mapping[str, ArrayLike]) -> dict[str, Floats]:
        """Values beyond the space are cut to it, as policies with Gaussian noise draw such."""
        if not isinstance(actions, Mapping):
            raise InputError("The actions must be a dict, with an action under each agent's name.")
        checked = {}
        for name, action in actions.items():
            if name not in self._agents:
                raise InputError(f'There is no agent "{name}". {nearest(str(name), self._agents)}')
            try:
                values = np.asarray(action, float)
            except (TypeError, ValueError):
                values = np.array(np.nan)
            if values.shape != self._shape or np.isnan(values).any():
                raise InputError(
                    f"The action of {name} for {self._steps[0].day} must be numbers from -1 to 1, "
                    f"in the shape {self._shape}: a row for each of {', '.join(Action._fields)}."
                )
            checked[name] = values.clip(-1, 1)
        return checked


def _observation_space(slots: int) -> spaces.Space[Any]:
    by_slot = {name: spaces.Box(-_MOST_SEEN, _MOST_SEEN, (slots,)) for name in SEEN_BY_SLOT}
    return spaces.Dict({**by_slot, WEEKDAY: spaces.Box(0, 1, (7,))})


def _chosen(charter: Charter, agents: Sequence[str] | None) -> list[str]:
    neighbours = sorted(member.name for member in charter.members if not member.buyer)
    chosen = neighbours if agents is None else [agents] if isinstance(agents, str) else list(agents)
    for name in chosen:
        if name not in neighbours:
            raise InputError(f'agents has "{name}", who is no neighbour. {nearest(str(name), neighbours)}')
    if not chosen:
        raise InputError("agents is empty. Name a member, or leave it out to make agents of all.")
    return list(dict.fromkeys(chosen))


def _check_playable(charter: Charter, nodes: Sequence[NodeSettings], period: Period) -> None:
    check_covers(charter, nodes, period)
    if not can_play_directly(nodes, period):
        raise InputError(
            "A member's readings of these days have corrections, which only `simulate` settles again. "
            "Choose later days, or put the right readings into its meter file."
        )
    held = {step.day for step in Timetable(charter, period) if step.stage in AUCTION_STAGES}
    if without := [day for day in period.dates() if day not in held]:
        raise InputError(
            f"The community holds no auction for {without[0]}, so agents would have nothing to decide. "
            'It needs "auction" among its markets, and a member that produces.'
        )
