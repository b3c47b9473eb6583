"""Follows one member from day to day: its battery, its standing, its closing entries and its saving."""

from dataclasses import dataclass, field
from datetime import date, timedelta

from wattmesh._audit.findings import Verdict
from wattmesh_node.ledger.day import DayRecord
from wattmesh_orchestrator.books import Line
from wattmesh_orchestrator.cooperative import conduct
from wattmesh_orchestrator.cooperative.standing import memory_days
from wattmesh_orchestrator.group_rule import buys
from wattmesh_orchestrator.positions import Position
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.group_terms import CooperativeTerms
from wattmesh_protocol.slots import TradingDay
from wattmesh_protocol.timetable import COOPERATIVE, ESTIMATE
from wattmesh_protocol.units import amount_text

# A battery loses a fraction of a Wh when it runs full or empty, which can differ from its run alone.
_ROUNDING_WH_A_DAY = 2


@dataclass(slots=True)
class Account:
    may_lose: bool
    levels: tuple[int, int] | None = None
    saving: int = 0
    rounding: int = 0
    cooperative: list[Position] = field(default_factory=list)

    def check_conduct(
        self, day: TradingDay, record: DayRecord, terms: CooperativeTerms, verdict: Verdict
    ) -> None:
        remembered = day.date - timedelta(days=memory_days(terms))
        self.cooperative = [position for position in self.cooperative if position.deal.step.day >= remembered]
        for position in record.in_stage(COOPERATIVE):
            try:
                conduct.check_declared(position.orders, record.in_stage(ESTIMATE), day.slots)
                if not buys(position.orders):
                    standing = conduct.standing_of(record.owner, terms, self.cooperative)
                    conduct.check_standing(position.orders, standing)
            except PeerError as error:
                verdict.fail(f"Deal {position.deal}: {record.owner} stated {error}.")
        self.cooperative += record.in_stage(COOPERATIVE)

    def begin(self, day: date, record: DayRecord, verdict: Verdict) -> None:
        """Also gives the day its level, where the member is still waiting to learn it."""
        if charged := record.metered.charged:
            level, level_alone = self.levels or (charged.level_alone, charged.level_alone)
            if record.level not in (None, level) or charged.level_alone != level_alone:
                verdict.fail(f"{record.owner}, {day}: its battery does not begin as the day before left it.")
            record.level = level

    def end(self, day: date, record: DayRecord, lines: list[Line], verdict: Verdict) -> None:
        closing = record.closing_for(lines)
        if record.closing not in (None, closing):
            bill = amount_text(int(closing.bill))
            verdict.fail(f"{record.owner}, {day}: the closing entry differs from a bill of {bill}.")
        saving = int(closing.bill_alone) - int(closing.bill)
        if charged := record.metered.charged:
            self.levels = closing.level, closing.level_alone
            self.may_lose |= charged.battery.speculates
            self.saving += saving
            self.rounding += _ROUNDING_WH_A_DAY * abs(charged.battery.keep_price)
            saving = (
                self.saving + self.rounding + charged.battery.store.worth(closing.level - closing.level_alone)
            )
        if saving < 0 and not self.may_lose:
            verdict.fail(f"{record.owner}, {day}: has paid {amount_text(-saving)} more than it would alone.")
