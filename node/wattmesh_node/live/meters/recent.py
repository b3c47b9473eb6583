"""A source's energy in the present slot, and its power now, without a look at the store."""

from collections.abc import Callable
from dataclasses import dataclass

from wattmesh_formats.meters.plausibility import MAX_WATTS
from wattmesh_node.live.meters.integration import POWER_HOLDS_S
from wattmesh_protocol.slots import HOUR_S


@dataclass(slots=True)
class Recent:
    is_register: bool
    scale: float
    slot_start: Callable[[float], float]
    is_signed: bool = False
    time: float = 0
    watts: float = 0
    _value: float = 0
    _in_slot_wh: float = 0

    def add(self, time: float, value: float) -> None:
        if (span_s := time - self.time) <= 0:
            return
        if span_s > POWER_HOLDS_S:
            self.watts = 0
        elif self.is_register:
            watts = (value - self._value) * self.scale * HOUR_S / span_s
            is_reset = abs(value) < abs(self._value) and not self.is_signed
            self.watts = 0 if is_reset or abs(watts) > MAX_WATTS else watts
        self._in_slot_wh, self.time, self._value = self.in_slot_wh(time), time, value
        if not self.is_register:
            self.watts = value * self.scale

    def in_slot_wh(self, now: float, *, holds: bool = True) -> float:
        start = self.slot_start(now)
        return (
            self._in_slot_wh * (self.time >= start)
            + holds * self.watts * (now - max(start, self.time)) / HOUR_S
        )
