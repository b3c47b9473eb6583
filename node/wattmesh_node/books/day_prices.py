"""The prices of a member's open days. A day keeps those that it was opened with, until a guess gives way."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.ledger import records
from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.open_days import OpenDays
from wattmesh_node.ledger.profiles import Profile
from wattmesh_orchestrator.accounts.metering import MeteredDay
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_orchestrator.accounts.tariffs import NoPricesError
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.units import Ints


@dataclass(frozen=True)
class DayPrices:
    journal: OpenDays
    charter: Charter
    site_meter: SiteMeter

    def of(self, day: date) -> tuple[Ints, Ints]:
        """Raises NoPricesError. Guesses go on record at once, so that they can be told from true prices."""
        record, trading_day = self.journal.day(day), self.charter.day(day)
        if not record.prices and self.site_meter.guessed(trading_day):
            self.open(day)
        return record.prices or self.site_meter.prices(trading_day)

    def open(self, day: date) -> None:
        trading_day, site = self.charter.day(day), self.site_meter.site
        import_price, export_price = self.site_meter.prices(trading_day)
        priced = MeteredDay(import_price * 0, import_price * 0, import_price, export_price)
        priced = replace(priced, charges=site.charges_on(day), netting=site.nets_on(day))
        self._add(day, priced, self.site_meter.guessed(trading_day))

    def for_bill(self, day: date) -> tuple[Ints, Ints]:
        """Raises NoPricesError, also for a guess that the member has not asked to be billed by."""
        self.renew(day)
        prices = self.of(day)
        if self.journal.day(day).guessed and not self.site_meter.may_bill_guess(self.charter.day(day)):
            raise NoPricesError(f"Some prices of {day} are still to come.")
        return prices

    def renew(self, day: date) -> None:
        """Puts on record the true prices that have come for its guesses."""
        if (record := self.journal.day(day)).guessed:
            priced, guessed = self.with_true_prices(day, record, record.forecasts[records.TARIFF])
            if guessed != record.guessed:
                self._add(day, priced, guessed)

    def with_true_prices(
        self, day: date, record: DayRecord, meter: MeteredDay
    ) -> tuple[MeteredDay, tuple[int, ...]]:
        """Also returns the slots that are still guessed."""
        trading_day = self.charter.day(day)
        if not (record.guessed and (come := {*record.guessed} - {*self.site_meter.guessed(trading_day)})):
            return meter, record.guessed
        try:
            has_come = np.isin(np.arange(trading_day.slots), list(come))
            import_price, export_price = np.where(has_come, self.site_meter.prices(trading_day), meter.prices)
        except NoPricesError:
            return meter, record.guessed
        guessed = tuple(slot for slot in record.guessed if slot not in come)
        return replace(meter, import_price=import_price, export_price=export_price), guessed

    def _add(self, day: date, priced: MeteredDay, guessed: tuple[int, ...]) -> None:
        """This stage has no readings, so its quality is that of its prices."""
        quality = np.isin(np.arange(len(priced.load_wh)), guessed) * Quality.ESTIMATED
        self.journal.add(day, records.FORECAST, Profile.of(records.TARIFF, replace(priced, quality=quality)))
