"""Producers that sell together to the community's buyer, in associations and as a cooperative."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta

import msgspec
import numpy as np

from wattmesh_node.markets.market_role import GroupRole
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.arithmetic.sharing import share_out
from wattmesh_orchestrator.association import asking
from wattmesh_orchestrator.association.rule import prosumer_orders, request_orders
from wattmesh_orchestrator.cooperative import conduct
from wattmesh_orchestrator.cooperative.estimates import estimate_orders, tariff_orders
from wattmesh_orchestrator.cooperative.orders import (
    as_of_earlier_release,
    is_of_earlier_release,
    production_orders,
    purchase_orders,
)
from wattmesh_orchestrator.cooperative.standing import Standing, memory_days
from wattmesh_orchestrator.deal.group_rule import buys
from wattmesh_orchestrator.deal.rule import require
from wattmesh_protocol.markets import COOPERATIVE, ESTIMATE
from wattmesh_protocol.slots import HOUR_S
from wattmesh_protocol.tables import ORDER, Orders
from wattmesh_protocol.units import MAX_PRICE, Ints


class SellingRole(GroupRole):
    """The producers take turns to convene. The buyer splits its demand evenly among their groups."""

    @abstractmethod
    def purchases(self) -> Orders: ...

    def groups(self) -> Sequence[Sequence[str]]:
        return self.ring.selling_groups_of(self.name)

    def callees(self) -> Sequence[str]:
        return [*super().callees(), self.ring.buyer] if self.ring.buyer and self.convenes() else []

    def offers(self, calls: Mapping[str, Orders]) -> Sequence[Orders]:
        if self.name != self.ring.buyer:
            return super().offers(calls)
        whole, offers = self.purchases(), []
        for _ in calls:
            part = whole.copy()
            part[:, ORDER.energy_wh] //= len(self.groups())
            offers.append(part[part[:, ORDER.energy_wh] > 0])
        return offers

    def check_call(self, convener: str, orders: Orders) -> None:
        self.check_offer(convener, orders)

    def check_offer(self, member: str, orders: Orders) -> None:
        require(buys(orders) == (member == self.ring.buyer), "only the buyer buys, and it does not sell")

    def _record(self) -> list[Position]:
        days = range(memory_days(self.charter.cooperative), 0, -1)
        return self.journal.history(COOPERATIVE, [self.step.day - timedelta(days=ago) for ago in days])


class AssociationRole(SellingRole):
    def orders(self) -> Orders:
        seller, floor = self.settings.seller, self._least_ask()
        ask = floor if seller.ask is None else np.maximum(floor, seller.ask)
        # A region or kind that a coming amendment adds counts as the first until then.
        region = seller.region if seller.region < len(self.charter.association.regions) else 0
        return prosumer_orders(self.uncontracted_wh()[1], ask, region, seller.least_share_ppm)

    def _least_ask(self) -> Ints:
        """What it expects from the later markets."""
        worth, day, markets = self.worth, self.trading_day, self.charter.markets
        if "storage" in markets or "retail" in markets:
            worth = asking.with_neighbours(worth, day, self._shared_lately())
        if "cooperative" in markets:
            record, estimates = self._record(), self.journal.history(ESTIMATE, [self.step.day - timedelta(1)])
            # The day of those estimates is not scored yet, and may end its trial.
            terms = self.charter.cooperative
            terms = msgspec.structs.replace(terms, trial_days=max(0, terms.trial_days - bool(estimates)))
            if conduct.standing_of(self.name, terms, record) == Standing.ADMITTED:
                days = conduct.days_admitted(record)
                worth = asking.with_cooperative(worth, day, self.charter, record, estimates, days)
        return worth.if_spare.clip(-MAX_PRICE, MAX_PRICE)

    def _shared_lately(self) -> Iterator[Ints]:
        for ago in range(2, 2 + asking.MEMORY_DAYS):
            if (record := self.journal.latest(day := self.step.day - timedelta(ago))).can_settle:
                yield asking.shared_per_mille(self.charter.day(day), record.metered, record.books(fee=0))

    def purchases(self) -> Orders:
        """The first request for a slot and region holds, within the buyer's own need and limit."""
        day, limit = self.trading_day, self.limit(self.expected)
        wanted_wh, penalty = np.zeros((2, day.slots, len(self.charter.association.regions)), np.int64)
        for request in reversed(self.settings.buyer.requests):
            if request.region < wanted_wh.shape[1]:
                holds = request.band.holds(day)[:: day.slot_s // 60]
                wanted_wh[holds, request.region] = request.power_w * day.slot_s // HOUR_S
                penalty[holds, request.region] = np.minimum(request.band.price, limit[holds])
        slots = np.arange(day.slots).repeat(wanted_wh.shape[1])
        demand_wh = share_out(self.uncontracted_wh()[0], wanted_wh.ravel(), slots)
        return request_orders(demand_wh.reshape(wanted_wh.shape), penalty)


class EstimateRole(SellingRole):
    def orders(self) -> Orders:
        """All that it expects to have spare, as it cannot know how much of that its neighbours will take."""
        expected = self.expected
        if model := expected.battery.model:
            level = self.home.level_alone_at(self.step.day, self.journal.progress.gate)
            expected = expected.with_model(replace(model, level_alone=level))
        return estimate_orders(expected.spare_alone_wh())

    def purchases(self) -> Orders:
        tariff = self.settings.buyer.cooperative_tariff
        day = self.trading_day
        return tariff_orders(tariff.prices(day) if tariff else np.full(day.slots, -1))


class CooperativeRole(SellingRole):
    def orders(self) -> Orders | None:
        declared, record = self.day.in_stage(ESTIMATE), self._record()
        # What it states must be what an audit will later find, so none of that may still be in doubt.
        is_unsure = self.journal.recovering or any(position.reserved for position in (*declared, *record))
        if is_unsure or not self.day.can_settle:
            return None
        estimate_wh = conduct.estimate_wh(declared, self.trading_day.slots) * self.day.metered.is_known
        standing = conduct.standing_of(self.name, self.charter.cooperative, record)
        kind = self.settings.seller.kind
        kind = kind if kind < len(self.charter.cooperative.kinds) else 0
        floor = self.day.metered.export_price.clip(0, MAX_PRICE) if self.charter.cooperative.shielded else 0
        left_wh, actual_wh = self.day.unsettled_wh()[1], self.day.metered.spare_alone_wh()
        return self._as_first_settled(
            production_orders(left_wh, estimate_wh, actual_wh, kind, standing, floor)
        )

    def purchases(self) -> Orders:
        tariff = conduct.tariff_in(self.day.in_stage(ESTIMATE), self.trading_day.slots)
        return self._as_first_settled(
            purchase_orders(self.day.unsettled_wh()[0], tariff, self.trading_day.slot_s)
        )

    def check_offer(self, member: str, orders: Orders) -> None:
        super().check_offer(member, orders)
        terms, record = self.charter.cooperative, self._record()
        if member != self.ring.buyer and conduct.knows_standing(member, terms, record, self.step.day):
            conduct.check_standing(orders, conduct.standing_of(member, terms, record))

    def _as_first_settled(self, orders: Orders) -> Orders:
        """A corrected day keeps its rule, so that its pay moves only as far as its energy does."""
        is_earlier = any(is_of_earlier_release(held.orders) for held in self.day.in_stage(COOPERATIVE))
        return as_of_earlier_release(orders) if is_earlier else orders
