"""Lets a member pass where its orders need prices that it does not have, so that no peer waits for it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from wattmesh_node.deals.role import Role
from wattmesh_node.markets.market_role import MarketRole
from wattmesh_orchestrator.accounts.tariffs import NoPricesError
from wattmesh_protocol.tables import ORDER, Orders, empty

_Placed = TypeVar("_Placed")


@dataclass(slots=True)
class PricedRole(Role):
    role: MarketRole

    def callees(self) -> Sequence[str]:
        return self.role.callees()

    def conveners(self) -> Sequence[str]:
        return self.role.conveners()

    def call(self) -> Orders | None:
        return self._if_priced(self.role.call)

    def offers(self, calls: Mapping[str, Orders]) -> Sequence[Orders]:
        return self._if_priced(lambda: self.role.offers(calls)) or [empty(ORDER)] * len(calls)

    def levels(self) -> tuple[int, int]:
        return self.role.levels()

    def check_call(self, convener: str, orders: Orders) -> None:
        self.role.check_call(convener, orders)

    def check_offer(self, member: str, orders: Orders) -> None:
        self.role.check_offer(member, orders)

    def _if_priced(self, place: Callable[[], _Placed]) -> _Placed | None:
        if not self.role.day.awaits_prices:
            with suppress(NoPricesError):
                return place()
        self.role.home.log.info("sat_out", step=str(self.role.step))
        return None
