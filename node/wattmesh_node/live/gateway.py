"""Connects a live node to its home: readings come in, and prices and set-points go out."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from wattmesh_node.ledger.journal import Journal
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.live.devices.devices import Devices
from wattmesh_node.live.devices.evcc import rates
from wattmesh_node.live.devices.expected_prices import expected_prices
from wattmesh_node.live.meters.meter import LiveMeter
from wattmesh_node.live.meters.present import NO_VALUE_TEXT, Present
from wattmesh_node.live.meters.samples import GrowingFile
from wattmesh_node.live.meters.source import Source
from wattmesh_node.live.meters.store import METER_STORE
from wattmesh_node.live.meters.wiring import kinds_of
from wattmesh_node.runtime.logs import ThrottledLog
from wattmesh_node.settings.devices import BATTERY
from wattmesh_node.settings.mqtt import BATTERY_FLOW, GENERATION, channel_of
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.scheduling.household import Household
from wattmesh_orchestrator.storage.control import Sensed
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import FailureError
from wattmesh_protocol.slots import DAY_S, HOUR_S, TradingDay
from wattmesh_protocol.units import AMOUNT_SCALE

if TYPE_CHECKING:
    from wattmesh_node.live.devices.mqtt import MqttLink

_TICK_S = 5.0
_STALE_S = 3 * HOUR_S


class Gateway:
    def __init__(
        self,
        settings: NodeSettings,
        charter: Charter,
        folder: Path,
        clock: LiveClock,
        throttled: ThrottledLog,
        stack: ExitStack,
    ) -> None:
        self._settings, self._charter, self.clock, self._throttled = settings, charter, clock, throttled
        self._zone, self._started = ZoneInfo(charter.timezone), clock.now()
        feeds = settings.broker.feeds if settings.broker else {}
        self._failure: FailureError | None = None
        self.is_clock_wrong: Callable[[], bool] = bool
        """Meanwhile it takes no readings, which would land on other days, and gives no advice."""
        self._file, self._is_first_read = GrowingFile(Path(settings.site.source), self._zone), True
        home = settings.site.household or Household()
        self.meter = LiveMeter(
            folder / METER_STORE,
            kinds_of(feeds),
            settings.site.readings,
            clock.now,
            throttled,
            self._poll,
            feeds,
            connection_w=home.connection_w,
            correction_days=max(era.correction_days for era in charter.eras),
        )
        stack.callback(self.meter.close)
        self._sources = [
            Source(name, feed, self.meter, self._zone, clock.wall_s(1), throttled)
            for name, feed in feeds.items()
        ]
        self._present = Present(self.meter.wires if feeds else {}, self._slot_start)
        self.meter.on_sample = self._present.add
        self._hub_status = f"{settings.broker.discovery_prefix}/status" if settings.broker else ""
        """Where Home Assistant says that it is online, and its broker that it no longer is."""
        self.devices = Devices(settings.devices, settings.site, clock.now, throttled)
        self._link: MqttLink | None = None
        if broker := settings.broker:
            from wattmesh_node.live.devices import mqtt

            devices = [device.name for group in (home.fixed, home.tasks, home.stores) for device in group]
            devices += ["battery"] * bool(settings.site.battery) + ["curtailment"] * home.curtails
            sensors = {"price", "balance", *(f"set_point_{mqtt.topic_word(name)}" for name in devices)}
            self._link = self.devices.link = mqtt.MqttLink(
                broker,
                settings.name,
                charter.community,
                sensors,
                clock.now,
                self._on_payload,
                throttled,
                [*self.devices.topics, self._hub_status],
            )
            stack.callback(self._close, self._link)

    def sense(self, now: float, stale_s: float) -> Sensed | None:
        """For each round of the control loop. Nothing, unless the home's meter is known."""
        self._present.watch_grid(now, stale_s, is_steered=self.devices.steers_battery)
        sensed = self._present.sensed(now, stale_s, self.devices.charge(BATTERY))
        if not sensed or (self._link and self._link.trouble):
            return None
        self.devices.count_flow(now, sensed.battery_w)
        return sensed

    def doubts(self, stale_s: float) -> list[str]:
        """Why its battery cannot be steered. Just after a start, its sources still get time to speak."""
        now = self.clock.now()
        if now - self._started <= stale_s:
            return []
        doubts = [f"{source} {doubt}" for source, doubt in self._present.doubts(now, stale_s).items()]
        if doubt := self.devices.doubt(BATTERY):
            doubts.append(f"its charge is unknown: {doubt}")
        return ["the broker is away"] if self._link and self._link.trouble else doubts

    def too_slow(self, stale_s: float) -> list[str]:
        return [f"{source} {pace}" for source, pace in self._present.too_slow(stale_s).items()]

    def silent_sources(self) -> list[str]:
        return [source.name for source in self._sources if self._silence_s(source.name) > _STALE_S]

    def troubles(self) -> list[str]:
        troubles = []
        if self.clock.now() - (self.meter.last_reading or 0) > _STALE_S:
            troubles.append("no reading for 3 hours")
        for source in self._sources:
            # Sent on change, a tariff's register may rest for a weekend, so its whole channel is judged.
            channel, is_still = channel_of(source.name), source.feed.on_change
            names = [name for name in self.meter.last_readings if channel_of(name) == channel]
            silence_s = min(map(self._silence_s, names if is_still else [source.name]))
            hours = (DAY_S if channel in (GENERATION, BATTERY_FLOW) or is_still else _STALE_S) // HOUR_S
            if source.has_no_value and not self.meter.wires[source.name].sleeps:
                troubles.append(f"{source.name}: {NO_VALUE_TEXT}")
            elif silence_s > hours * HOUR_S:
                troubles.append(f"{source.name}: no reading for {hours} hours")
            if source.clock.is_faulty:
                side = "behind" if source.clock.behind_s > 0 else "ahead"
                troubles.append(
                    f"{source.name}: its clock is {abs(source.clock.behind_s) // 60} minutes {side}"
                )
        if self._link and self._link.trouble:
            troubles.append(f"no broker: {self._link.trouble}")
        return troubles + self.devices.troubles()

    async def run(self, journal: Journal) -> None:
        slot_s = self._charter.slot_minutes * 60
        while not self._failure:
            self._read_file()
            now = self.clock.now()
            day = self._charter.day(self._charter.date_at(now))
            if self._link and not self.is_clock_wrong():
                self._link.keep_sources_awake(now)
                self._advise(self._link, day, now, journal)
            await asyncio.sleep(min(_TICK_S, self.clock.wall_s(slot_s - (now - day.start) % slot_s) + 0.01))
        raise self._failure

    def _slot_start(self, time: float) -> float:
        day = self._charter.day(self._charter.date_at(time))
        return day.start + (time - day.start) // day.slot_s * day.slot_s

    def _silence_s(self, source: str) -> float:
        """An inverter that was never heard gets its night, as the node may have started after dusk."""
        unheard_since = self._started if self.meter.may_be_silent(source) else 0
        return self.clock.now() - (self.meter.last_readings[source] or unheard_since)

    def _on_payload(self, topic: str, payload: bytes, arrival: float, is_retained: bool) -> None:
        if self.is_clock_wrong():
            return
        self.devices.take(topic, payload, arrival, is_retained)
        # What is retained there may be from before Home Assistant's last start.
        is_status = topic == self._hub_status and payload in (b"online", b"offline") and not is_retained
        if is_status:
            self.devices.take_sender_status(is_online=payload == b"online")
        try:
            for source in self._sources:
                if is_status:
                    source.take_sender_status(arrival, is_online=payload == b"online")
                elif source.feed.topic == topic:
                    source.take(payload, arrival, is_retained=is_retained)
        except FailureError as error:
            self._failure = error

    def _poll(self) -> None:
        self._read_file()
        for source in self._sources:
            source.flush()

    def _close(self, link: "MqttLink") -> None:
        self.devices.release()
        link.close()
        with suppress(FailureError):
            for source in self._sources:
                source.flush()

    def _read_file(self) -> None:
        if self._sources or self.is_clock_wrong():
            return
        samples = []
        for row in self._file.new_rows():
            if isinstance(row, str):
                self._throttled.warn("reading_refused", "meter", reason=row)
            else:
                samples += [(source, row[0], energy_wh) for source, energy_wh in row[1].items()]
        if self._is_first_read:
            self.meter.catch_up(samples)
        else:
            for sample in samples:
                self.meter.add(*sample)
        self._is_first_read = False

    def _advise(self, link: "MqttLink", day: TradingDay, now: float, journal: Journal) -> None:
        currency, slot = self._charter.currency, int(now - day.start) // day.slot_s
        tomorrow, tariff = self._charter.day(day.date + timedelta(1)), self._settings.site.import_tariff
        prices, later = (
            expected_prices(own, journal.open_days.get(own.date), tariff) for own in (day, tomorrow)
        )
        plans_wh = self.meter.advice(day.date)
        watts = {name: [wh * HOUR_S // day.slot_s for wh in plan] for name, plan in plans_wh.items()}
        today = {"start": day.slot_name(0), "slot_s": day.slot_s, "prices": prices, "watts": watts}
        link.publish("plan", today)
        link.publish("tariff", rates(day, prices) + rates(tomorrow, later))
        price = {"name": "Price", "unit_of_measurement": f"{currency}/kWh"}
        link.publish_sensor("price", prices[slot], price)
        money = {"name": "Balance", "unit_of_measurement": currency, "device_class": "monetary"}
        balance = round(journal.billed / AMOUNT_SCALE, 2)
        link.publish_sensor("balance", balance, money | {"state_class": "total"}, lasts=True)
        heat_wh = self.meter.advice(day.date, of_heat=True)
        for name, plan_wh in plans_wh.items():
            # The control loop commands a battery that it may control.
            if name != BATTERY or not self.devices.is_controlled(name):
                self.devices.follow(name, day, now, plan_wh, heat_wh.get(name, ()))
