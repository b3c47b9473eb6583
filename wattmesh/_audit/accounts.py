"""Follows one member from day to day: its battery, its standing, its closing entries and its saving."""

from dataclasses import dataclass, field
from datetime import date, timedelta

from wattmesh._audit.findings import Verdict
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.records import Closing
from wattmesh_orchestrator.accounts.battery import Battery
from wattmesh_orchestrator.accounts.battery_kinds import (
    BatteryKind,
    MeasuredBattery,
    ModelledBattery,
    NoBattery,
    RuleBattery,
)
from wattmesh_orchestrator.accounts.books import Flows
from wattmesh_orchestrator.accounts.monthly import Month, MonthlyCharges
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.cooperative import conduct
from wattmesh_orchestrator.cooperative.standing import memory_days
from wattmesh_orchestrator.deal.group_rule import buys
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.group_terms import CooperativeTerms
from wattmesh_protocol.markets import COOPERATIVE, ESTIMATE
from wattmesh_protocol.slots import Period, TradingDay
from wattmesh_protocol.units import Ints, amount_text

# A battery loses a fraction of a Wh when it runs full or empty, which can differ from its run alone.
_ROUNDING_WH_A_DAY = 2
_LONGEST_MEMORY_DAYS = 1100
"""An amendment may make a cooperative look further back."""


@dataclass(frozen=True, slots=True)
class DayAccount:
    """What carries over from one of a member's days."""

    battery: BatteryKind
    level: int
    closing: Closing
    """As the audit works it out."""
    stated: Closing | None
    month: Month
    """As it last closed, even if it is open again."""
    estimates: list[Position]
    unread: list[int]
    """The slots that were unknown in any of its readings, even if a later one has them."""
    spare_wh: list[Ints]
    """By each of its readings, if it had orders in the cooperative."""
    later: int | None
    cooperative: list[Position]
    terms: CooperativeTerms
    may_lose: bool
    is_restored: bool
    is_revised: bool
    """Whether it was restored or has closed anew, so that its battery need not fit the days around it."""
    is_unfinished: bool
    """Whether it was settled again, but only in part."""
    is_checked: bool
    """False where a finding about a deal has marked the day already."""

    @property
    def shares_battery(self) -> bool:
        return isinstance(self.battery, RuleBattery)

    @classmethod
    def of(
        cls,
        record: DayRecord,
        own_books: list[Flows],
        charter: Charter,
        *,
        is_restored: bool,
        is_checked: bool,
    ) -> "DayAccount":
        is_revised = is_restored or record.booked is not None or record.later is not None
        cooperative = record.in_stage(COOPERATIVE)
        readings = (*record.replaced, record.metered) if cooperative else ()
        return cls(
            record.metered.battery,
            record.level or 0,
            record.closing_for(own_books),
            record.closing,
            record.metered.month,
            record.in_stage(ESTIMATE),
            [slot for reading in readings for slot in (~reading.is_known).nonzero()[0].tolist()],
            [reading.spare_alone_wh() for reading in readings],
            record.later,
            cooperative,
            charter.cooperative,
            may_lose=bool(charter.risky_rules),
            is_restored=is_restored,
            is_revised=is_revised,
            is_unfinished=record.is_unfinished(),
            is_checked=is_checked,
        )


@dataclass(slots=True)
class Account:
    owner: str
    known_since: date
    """From this day on, the audit knows all that bears on the member's standing."""
    is_loose: bool = False
    """Whether the day before tells nothing certain of the battery."""
    may_lose: bool = False
    levels: tuple[int, int] | None = None
    """The battery's at the end of the last day: as it is, and as it would be alone."""
    battery: tuple[Battery, bool] | None = None
    """And whether it was shared."""
    saving: int = 0
    rounding: int = 0
    cooperative: list[Position] = field(default_factory=list)
    monthly: MonthlyCharges = field(default_factory=MonthlyCharges)

    def add(self, day: TradingDay, account: DayAccount, verdict: Verdict) -> None:
        self._check_conduct(day, account, verdict)
        self.monthly.note(day.date, account.month)
        closing, where = account.closing, f"{self.owner}, {day.date}"
        saving = int(closing.bill_alone) - int(closing.bill)
        may_lose = account.may_lose or account.is_unfinished or not account.is_checked
        if model := account.battery.model:
            if not self._begins_as_left(account, model):
                verdict.fail(f"{where}: its battery does not begin as the day before left it.")
            self.may_lose = may_lose = may_lose or self.may_lose or model.spec.speculates
            # Both bills for the same readings hold a measured battery's flows, so its charge is in neither.
            fuller = closing.level - closing.level_alone if model is account.battery else 0
            saving = self._saving_so_far(saving, model.spec, fuller)
        elif isinstance(account.battery, NoBattery):
            # What a battery held has gone with it, so the next one must not answer for that.
            self.saving = self.rounding = 0
        self.levels, self.battery = (
            (closing.level, closing.level_alone) if model else None,
            (model.spec, account.shares_battery) if model else None,
        )
        # A real battery has no model on a day whose prices came late, and its model then goes on from before.
        has_no_model = isinstance(account.battery, MeasuredBattery) and not model
        self.is_loose = account.is_revised or not account.is_checked or has_no_model
        if account.stated and account.stated.figures != closing.figures:
            verdict.fail(
                f"{where}: the closing entry differs from a bill of {amount_text(int(closing.bill))}."
            )
        if saving < 0 and not may_lose:
            verdict.fail(f"{where}: has paid {amount_text(-saving)} more than it would alone.")
            # Or a battery's owner would be named for the same loss on each day after.
            self.saving -= saving if model else 0

    def check_months(self, within: Period | None, verdict: Verdict) -> None:
        """After its last day. A month that was read only in part tells nothing."""
        for first, name in self.monthly.wrong():
            last = (first + timedelta(31)).replace(day=1) - timedelta(1)
            if within is None or (first in within and last in within):
                verdict.fail(f"{self.owner}, {first:%Y-%m}: its days do not add up to the month's {name}.")

    def _begins_as_left(self, account: DayAccount, model: ModelledBattery) -> bool:
        battery, begins = model.spec, (account.level, model.level_alone)
        left = self.levels or (model.level_alone,) * 2
        # A node cuts the charge down to a battery that has become smaller. Older versions did not.
        is_as_left = begins in (left, tuple(min(level, battery.store.top) for level in left))
        may_differ = self.is_loose or account.is_revised
        if (may_differ and not is_as_left) or self.battery not in (None, (battery, account.shares_battery)):
            # What it holds beyond its run alone has then been gained or paid for out of sight.
            self.rounding += 2 * battery.capacity_wh * max(abs(battery.keep_price), abs(battery.buy_price))
        return is_as_left or may_differ

    def _saving_so_far(self, saving: int, battery: Battery, fuller: int) -> int:
        """A battery moves savings between days, so its owner's are added up, with what it holds."""
        self.saving += saving
        self.rounding += _ROUNDING_WH_A_DAY * abs(battery.keep_price)
        return self.saving + self.rounding + battery.store.worth(fuller)

    def _check_conduct(self, day: TradingDay, account: DayAccount, verdict: Verdict) -> None:
        if account.is_restored or not account.is_checked:
            self.known_since = day.date + timedelta(days=1)
        terms = account.terms
        remembered = day.date - timedelta(days=memory_days(terms))
        forgotten = day.date - timedelta(days=_LONGEST_MEMORY_DAYS)
        self.cooperative = [position for position in self.cooperative if position.deal.step.day >= forgotten]
        record = [position for position in self.cooperative if position.deal.step.day >= remembered]
        for position in () if account.is_restored else account.cooperative:
            try:
                conduct.check_declared(position.orders, account.estimates, day.slots, account.unread)
                is_last = position.deal.step.later == account.later
                conduct.check_actuals(position.orders, account.spare_wh[-1:] if is_last else account.spare_wh)
                if not buys(position.orders) and remembered >= self.known_since:
                    standing = conduct.standing_of(self.owner, terms, record)
                    conduct.check_standing(position.orders, standing)
            except PeerError as error:
                verdict.fail(f"Deal {position.deal}: {self.owner} stated {error}.")
        self.cooperative += account.cooperative
