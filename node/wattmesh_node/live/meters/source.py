"""One source of a meter: takes its MQTT messages to the store, each at the time when it was taken."""

from collections.abc import Iterable
from zoneinfo import ZoneInfo

from wattmesh_node.live.meters.integration import POWER_HOLDS_S
from wattmesh_node.live.meters.meter import LiveMeter
from wattmesh_node.live.meters.samples import MissingFieldError, read_payload
from wattmesh_node.live.meters.series import NO_VALUE
from wattmesh_node.live.meters.timing import Bursts, SourceClock
from wattmesh_node.runtime.logs import ThrottledLog
from wattmesh_node.settings.mqtt import POWER_UNITS, Feed

_BURST_WALL_S = 10


class Source:
    def __init__(
        self, name: str, feed: Feed, meter: LiveMeter, zone: ZoneInfo, wall_s: float, throttled: ThrottledLog
    ) -> None:
        """`wall_s` is how long the community's second takes, which a rehearsal shortens."""
        self.name, self.feed, self.clock = name, feed, SourceClock(zone, meter.window_s)
        self._meter, self._throttled = meter, throttled
        self._bursts = Bursts(meter.last_readings[name], _BURST_WALL_S / wall_s)

    def take(self, payload: bytes, arrival: float, *, is_retained: bool) -> None:
        # A retained value with no stamp may be of any age. Only one that is sent on change still holds.
        if is_retained and not (self.feed.time_field or self.feed.on_change):
            return
        try:
            stamp, value = read_payload(payload, self.feed)
        except ValueError as error:
            is_working = arrival - self._meter.last_readings[self.name] < POWER_HOLDS_S
            if not (is_working and isinstance(error, MissingFieldError)):
                self._throttled.warn("reading_refused", self.name, reason=str(error)[:200])
            return
        if value is None:
            if not self._meter.may_be_silent(self.name):
                self._throttled.warn("reading_refused", self.name, reason="it says that it has no value")
            elif self.feed.unit in POWER_UNITS:
                # Its last power must not hold any longer. Only of one that sleeps is the power then known.
                self._meter.add(self.name, arrival, 0 if self._meter.wires[self.name].sleeps else NO_VALUE)
        elif stamp is None:
            if not is_retained or self._is_news(value, arrival):
                self._meter.add(self.name, arrival, value, replaces_last=self._bursts.continues(arrival))
        else:
            was_behind_s = self.clock.behind_s
            self._add(self.clock.place(stamp, value, arrival))
            if self.clock.behind_s and not was_behind_s:
                self._throttled.warn("source_clock_off", self.name, behind_s=self.clock.behind_s)

    def flush(self) -> None:
        self._add(self.clock.release())

    def _is_news(self, retained: float, arrival: float) -> bool:
        """A broker that restarts repeats the last value. And no count can begin with one of unknown age."""
        before = self._meter.value_before(self.name, arrival)
        return retained != before and (before is not None or self.feed.unit in POWER_UNITS)

    def _add(self, readings: Iterable[tuple[float, float]]) -> None:
        for time, value in readings:
            self._meter.add(self.name, time, value)
