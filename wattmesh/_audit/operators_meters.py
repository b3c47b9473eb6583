"""Holds the ledgers' readings against the network operator's own."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh._audit.booked import BookedDay
from wattmesh._audit.findings import Verdict
from wattmesh_orchestrator.accounts.battery_kinds import MeasuredBattery
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.readings import BOTH_REGISTERS, Quality, Readings
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.units import Ints, kwh_text

# Two meters, or one read in two ways, round and keep time a little differently.
_SLACK_WH = 20
_SLACK = 0.02
_NET = "a net load"


class _Difference(NamedTuple):
    at: str
    quantity: str
    own_wh: int
    true_wh: int


class _Compared(NamedTuple):
    intervals: int = 0
    differences: tuple[_Difference, ...] = ()
    lacking: str = ""
    """A register that the member uses, and the file does not have."""


@dataclass(slots=True)
class MeterCheck:
    source: str
    read: Callable[[ZoneInfo], Mapping[str, Readings]]
    """Called once, when the ledgers have told the community's zone."""
    _meters: Mapping[str, Readings] | None = None
    _differences: dict[str, list[_Difference]] = field(default_factory=dict)
    _checked: Counter[str] = field(default_factory=Counter)
    _lacking: dict[str, str] = field(default_factory=dict)

    def add(self, booked: BookedDay) -> None:
        theirs = self._meters = self._meters or self.read(booked.day.zone)
        for name in booked.books:
            self._checked[name] += 0
            if name not in theirs or name in booked.lost:
                continue
            meter = booked.meters[name]
            # The operator sees the connection. A battery that is only modelled may not be behind it.
            views = [booked.net_at_grid_wh(name)]
            views += [meter.net_wh] * (not isinstance(meter.battery, MeasuredBattery))
            compared = (_compare(booked.day, meter, net_wh, theirs[name]) for net_wh in views)
            checked, differences, lacking = min(compared, key=lambda found: len(found.differences))
            self._checked[name] += checked
            self._differences.setdefault(name, []).extend(differences)
            if lacking:
                self._lacking[name] = lacking

    def conclude(self, verdict: Verdict) -> None:
        if self._checked and not self._checked.total():
            raise InputError(
                f"{self.source}: has no readings of any member on these days. "
                "Give its meters their members' names with --members, or choose another file."
            )
        for name, found in sorted(self._differences.items()):
            if found:
                first, in_all_wh = found[0], sum(abs(one.own_wh - one.true_wh) for one in found)
                may_be_netted = name in self._lacking and first.own_wh < first.true_wh
                doubt = " Netted readings could explain that, but only a file with both registers can tell."
                verdict.fail(
                    f"{name}: its readings differ from {self.source} in {len(found):,} of "
                    f"{self._checked[name]:,} intervals, by {kwh_text(in_all_wh)} kWh in all. At {first.at} "
                    f"it has {first.quantity} of {kwh_text(first.own_wh)} kWh, "
                    f"not {kwh_text(first.true_wh)}.{doubt * may_be_netted}",
                    members=[name],
                )
        for register in sorted(set(self._lacking.values())):
            names = ", ".join(name for name, own in sorted(self._lacking.items()) if own == register)
            verdict.notes.append(f"{self.source} has no {register} register for {names}, so it is unchecked.")
        if unchecked := sorted(name for name, intervals in self._checked.items() if not intervals):
            verdict.notes.append(f"Members with no readings in {self.source}: {', '.join(unchecked)}.")


def _compare(day: TradingDay, meter: MeteredDay, net_wh: Ints, theirs: Readings) -> _Compared:
    """In the shortest stretches that both have whole."""
    edges = day.start + day.slot_s * np.arange(day.slots + 1)
    interval, into_s = np.divmod(edges - theirs.start, theirs.slot_s)
    shared = np.flatnonzero((into_s == 0) & (edges >= theirs.start) & (edges <= theirs.end))
    if len(shared) < 2:
        return _Compared()
    part, interval = (
        theirs.between(edges[shared[0]], edges[shared[-1]]),
        interval[shared] - interval[shared[0]],
    )
    registers = {
        "import": (np.maximum(net_wh, 0) + meter.two_way_wh, part.import_wh),
        "export": (np.maximum(-net_wh, 0) + meter.two_way_wh, part.export_wh),
    }
    sides = {f"an {role}": registers[role] for role in registers if role in theirs.registers}
    # One register does not show the net load of a member that also uses the other.
    others = {role: registers[role] for role in BOTH_REGISTERS - theirs.registers if sides}
    lacking = next((role for role, (own, true) in others.items() if own.any() and not true.any()), "")
    if not lacking:
        sides = {_NET: (net_wh, part.net_wh)} | sides
    own_wh = np.add.reduceat([own[: shared[-1]] for own, _ in sides.values()], shared[:-1], axis=1)
    true_wh = np.add.reduceat([true for _, true in sides.values()], interval[:-1], axis=1)
    excess_wh = own_wh - true_wh
    if not (lacking or meter.two_way_wh.any()):
        # Its readings may be netted, and then show less than each register. The net load bounds that.
        excess_wh[1:] = excess_wh[1:].clip(min=0)
    is_known = np.maximum.reduceat(part.quality, interval[:-1]) == Quality.MEASURED
    is_measured = np.maximum.reduceat(meter.quality[: shared[-1]], shared[:-1]) == Quality.MEASURED
    differs = is_known & is_measured & (abs(excess_wh) > _SLACK_WH + _SLACK * abs(true_wh))
    differences = tuple(
        _Difference(
            day.slot_name(shared[at]), list(sides)[side], int(own_wh[side, at]), int(true_wh[side, at])
        )
        for at, side in enumerate(differs.argmax(axis=0).tolist())
        if differs[side, at]
    )
    return _Compared(int(is_known.sum()), differences, lacking)
