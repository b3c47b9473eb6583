"""The neighbours' days with no market, which every sharing rule starts from."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from wattmesh._results.indicators import EnergyDay, Indicators
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.settings.node import NodeSettings
from wattmesh_orchestrator.accounts.battery_kinds import NoBattery, RuleBattery
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.sharing.day import SharedDay
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.slots import Period, TradingDay
from wattmesh_protocol.units import Ints


@dataclass(slots=True)
class DaysAlone:
    bills: dict[str, int]
    """By neighbour, in the order of the days' rows."""
    days: dict[TradingDay, SharedDay] = field(default_factory=dict)
    unmetered_slots: Counter[str] = field(default_factory=Counter)
    homes_wh: list[tuple[int, int]] = field(default_factory=list)
    """Each day's load and generation."""
    hides_own_use: bool = False

    def add(self, day: TradingDay, fee: Ints, meters: Mapping[str, MeteredDay]) -> None:
        rows = np.zeros((4, len(self.bills), day.slots), np.int64)
        for row, name in enumerate(self.bills):
            if meter := meters.get(name):
                self.bills[name] += meter.bill_by_own_plan()
                self.unmetered_slots[name] += int((~meter.is_known).sum())
                self.hides_own_use |= meter.hides_own_use
                rows[:, row] = meter.net_by_own_plan_wh(), *meter.prices, meter.billed_two_way_wh
        self.days[day] = SharedDay(rows[0], rows[1], rows[2], fee, rows[3])
        own = [meter.energy_by_own_plan_wh() for name, meter in meters.items() if name in self.bills]
        self.homes_wh.append((sum(load for load, _ in own), sum(generation for _, generation in own)))

    def indicators(self, charter: Charter, shared_wh: Iterable[float]) -> Indicators:
        """Under a rule that shares so much on each day. It moves no load, so the peak is that alone."""
        found = Indicators()
        for (day, own), homes_wh, energy_wh in zip(self.days.items(), self.homes_wh, shared_wh, strict=True):
            imported_wh, exported_wh = (round(side.sum() - energy_wh) for side in (own.lack_wh, own.spare_wh))
            energies = EnergyDay(
                *homes_wh, imported_wh, exported_wh, own.net_wh.sum(axis=0), self.hides_own_use
            )
            found.add(energies, day.slot_s, charter.on(day.date).co2_g_per_kwh)
        return found

    def read(self, charter: Charter, nodes: Sequence[NodeSettings], period: Period) -> None:
        """Straight from the meter files, which is right unless the community `needs_a_run`."""
        levels = {node.name: node.site.first_level for node in nodes}
        for day in map(charter.day, period.dates()):
            meters = {}
            for name, site in ((n.name, n.site) for n in nodes if charter.roster[n.name].trades_on(day.date)):
                readings = SiteMeter(site).metered(day)
                meters[name] = MeteredDay(
                    readings.load_wh,
                    readings.generation_wh,
                    *SiteMeter(site).prices(day),
                    RuleBattery(site.battery, day.slot_s, levels[name]) if site.battery else NoBattery(),
                    charges=site.charges_on(day.date),
                    netting=site.nets_on(day.date),
                    hides_own_use=SiteMeter(site).hides_own_use(readings),
                ).with_readings(readings)
                levels[name] = meters[name].alone[1]
            self.add(day, charter.fees(day.date), meters)


def needs_a_run(charter: Charter, nodes: Sequence[NodeSettings], period: Period) -> bool:
    """Only a node knows its plans, corrections and monthly charges, and when its battery is switched on."""
    return bool(charter.amendments) or any(
        node.site.household
        or node.site.plans_battery
        or node.site.corrections.since(period.first)
        or any(charges.monthly for charges in node.site.charges.values())
        for node in nodes
    )
