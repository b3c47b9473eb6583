"""Adds up a table over all members, with no root: the ring is halved again and again, and halves swap sums.

Every member of a half holds that half's sum, so when one is silent the next can stand in.
With private sums, the halves of up to a section are groups, within which all tables are masked.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from wattmesh_node.deals.group_sum import GroupSum
from wattmesh_node.deals.inbox import Inbox
from wattmesh_node.net.peers import Peers
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.logs import ThrottledLog
from wattmesh_node.runtime.progress import Phase, Progress
from wattmesh_orchestrator.deal.rule import require
from wattmesh_orchestrator.deal.sum_rule import MAX_TOTAL
from wattmesh_protocol.charter import SECTION_SIZE
from wattmesh_protocol.markets import TURNS
from wattmesh_protocol.masks import CELL
from wattmesh_protocol.messages import AskSums, Step, Sums
from wattmesh_protocol.timetable import PRICES, REOPENING
from wattmesh_protocol.units import Ints

_Place: TypeAlias = tuple[int, int]
"""A round, and how many halvings lie above."""
_Admits: TypeAlias = Callable[[Ints], bool]

_ROUNDS_KEPT = 2
_WITHHELD = "members of its group are missing, so it plans a round or more without the group's sum"


class _Swap(NamedTuple):
    depth: int
    ring: Sequence[str]
    """Both halves."""
    sources: list[str]
    """Members of the other half to hear its sum from, in order."""
    served: list[str]
    """Those of the other half whose first source is this member."""


def _swaps(calendar: Calendar, step: Step) -> Iterator[_Swap]:
    """From the whole ring down to a pair."""
    members, is_prices = calendar.ring_on(step.day), step.stage == PRICES
    ring = members.ring if is_prices or not members.buyer else [*members.ring, members.buyer]
    if (is_prices and "retail" not in calendar.charter.on(step.day).markets) or calendar.member not in ring:
        return
    place, depth = ring.index(calendar.member), 0
    while len(ring) > 1:
        middle = len(ring) // 2
        own, other = (ring[:middle], ring[middle:]) if place < middle else (ring[middle:], ring[:middle])
        place -= 0 if place < middle else middle
        sources = [other[(place + turn) % len(other)] for turn in range(min(TURNS, len(other)))]
        yield _Swap(depth, ring, sources, list(other[place :: len(own)]))
        ring, depth = own, depth + 1


@dataclass(slots=True)
class _Session:
    swaps: list[_Swap]
    round: int = 1
    group: GroupSum | None = None
    has_warned: bool = False
    own: dict[_Place, bytes] = field(default_factory=dict)
    heard: dict[_Place, dict[str, bytes]] = field(default_factory=dict)
    askers: dict[_Place, dict[str, None]] = field(default_factory=dict)


def partners_in_sums(calendar: Calendar, step: Step) -> list[str]:
    return [peer for swap in _swaps(calendar, step) for peer in (swap.sources[0], *swap.served)]


@dataclass(frozen=True)
class RingSum:
    calendar: Calendar
    progress: Progress
    inbox: Inbox
    peers: Peers
    throttled: ThrottledLog
    link_secret: bytes = field(repr=False)
    _sessions: dict[Step, _Session] = field(default_factory=dict)

    async def add_up(self, step: Step, number: int, table: Ints, until: float) -> Ints:
        """The sum over all members that can be reached by `until`. Rounds are numbered from 1."""
        session = self._session(step)
        if not (within := [swap for swap in session.swaps if len(swap.ring) <= SECTION_SIZE]):
            self._begin_round(session, number)
            return await self._swap(step, session.swaps, table, until)
        group = session.group = session.group or await self._call_roll(step, within, table, until)
        self._begin_round(session, number)
        # With no senders, each member ends its rounds by itself, so none may wait for another.
        swaps = within if group.has_senders() else []
        cells = await self._swap(step, swaps, group.masked(number, table), until, group.admits)
        total = group.unmasked(number, table, cells)
        if total is None and not session.has_warned:
            session.has_warned = True
            self.throttled.warn("sums_withheld", self.calendar.member, reason=_WITHHELD)
        # Only the group's sum goes further. A figure that it lacks is added at home.
        shared = np.zeros_like(table) if total is None else total.clip(-MAX_TOTAL, MAX_TOTAL)
        totals = await self._swap(step, session.swaps[: -len(within)], shared, until)
        return totals if total is not None and group.is_counted() else totals + table

    async def count(self, step: Step, flags: Ints, until: float) -> Ints:
        """An open sum, for what tells nothing of a member's readings."""
        self._begin_round(session := self._session(step), 1)
        return await self._swap(step, session.swaps, flags, until)

    async def _call_roll(self, step: Step, within: list[_Swap], table: Ints, until: float) -> GroupSum:
        charter, names = self.calendar.charter.on(step.day), within[0].ring
        members, place = [charter.roster[name] for name in names], names.index(self.calendar.member)
        group = GroupSum(members, place, self.link_secret, charter.context + str(step).encode())
        self._begin_round(self._session(step), 0)
        roll = group.roll_call(has_figures=bool(table.any()))
        group.take_roll(await self._swap(step, within, roll, until, lambda _: True))
        return group

    def _begin_round(self, session: _Session, number: int) -> None:
        session.round = number
        self.progress.begin_round()
        for kept in (session.own, session.heard, session.askers):
            for place in [place for place in kept if place[0] < number - _ROUNDS_KEPT]:
                del kept[place]

    async def _swap(
        self, step: Step, swaps: list[_Swap], table: Ints, until: float, admits: _Admits | None = None
    ) -> Ints:
        """With `admits` the cells are a group's, which must wrap around. Others are kept from doing so."""
        session = self._session(step)
        for swap in reversed(swaps):
            place = session.round, swap.depth
            session.own[place] = table.astype(CELL).tobytes()
            askers = dict.fromkeys(swap.served) | session.askers.pop(place, {})
            self.peers.send(askers, Sums(step, *place, session.own[place]))
            if (theirs := await self._hear(step, swap, session, until, admits)) is not None:
                table = table + (theirs if admits else theirs.clip(-MAX_TOTAL, MAX_TOTAL)).reshape(
                    table.shape
                )
        return table

    async def _hear(
        self, step: Step, swap: _Swap, session: _Session, until: float, admits: _Admits | None
    ) -> Ints | None:
        place = session.round, swap.depth
        heard, ask = session.heard.setdefault(place, {}), AskSums(step, *place)
        for turn, source in enumerate(swap.sources):
            if source not in heard and self.peers.time() < until:
                if turn:
                    self.peers.send([source], ask)
                await self.peers.wait_for([source], heard.__contains__, lambda _: [ask], until)
            if not (theirs := heard.get(source)):
                continue
            if len(theirs) != len(session.own[place]):
                self.throttled.warn("message_dropped", source, reason="sums of the wrong size")
            elif admits and not admits(np.frombuffer(theirs, CELL)):
                self.throttled.note("sums_ignored", source, reason="they hold a member that is left out")
            else:
                return np.frombuffer(theirs, CELL)
        return None

    def on_sums(self, peer: str, sums: Sums) -> None:
        if (session := self._open_session(sums.step)) and abs(sums.round - session.round) <= _ROUNDS_KEPT:
            is_source = sums.depth < len(session.swaps) and peer in session.swaps[sums.depth].sources
            require(is_source, "sums from outside the other half")
            session.heard.setdefault((sums.round, sums.depth), {})[peer] = sums.table

    def on_ask(self, peer: str, ask: AskSums) -> None:
        """An empty table says that this node has no such sum and never will."""
        self._open_session(ask.step)
        session, place = self._sessions.get(ask.step), (ask.round, ask.depth)
        if session and place in session.own:
            self.peers.send([peer], Sums(ask.step, *place, session.own[place]))
        elif self._is_over(ask.step) or (session and abs(ask.round - session.round) > _ROUNDS_KEPT):
            self.peers.send([peer], Sums(ask.step, *place, b""))
        elif session and ask.depth < len(session.swaps):
            session.askers.setdefault(place, {})[peer] = None

    def _is_over(self, step: Step) -> bool:
        return self.calendar.is_past(step, Phase.OVER)

    def _open_session(self, step: Step) -> _Session | None:
        require(step.stage == PRICES or step.kind == REOPENING, "sums outside the price iteration")
        return self._session(step) if step in self.inbox.steps else None

    def _session(self, step: Step) -> _Session:
        if step not in self._sessions:
            # The last one is kept for peers that lag, and older ones go.
            over = sorted(filter(self._is_over, self._sessions), key=self.calendar.timetable.gate)
            for other in over[:-1]:
                del self._sessions[other]
            self._sessions[step] = _Session(list(_swaps(self.calendar, step)))
        return self._sessions[step]
