"""A street without and with an addition: who gains, who loses, and whether it pays."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from wattmesh._results.planning.addition import MONEY, Added, Addition, Investment, homes_of
from wattmesh._results.planning.cases import (
    Case,
    Played,
    Row,
    case_text,
    checked,
    grid,
    naming,
    plain,
    play_all,
    whole_years,
)
from wattmesh_deploy.community.street import Street
from wattmesh_protocol.errors import FailureError
from wattmesh_protocol.owners import parts_of, weights_on
from wattmesh_protocol.slots import Period
from wattmesh_protocol.units import AMOUNT_SCALE


@dataclass(frozen=True)
class WhatIf:
    """Amounts are exact. The outside buyer is in none of them."""

    case: Case
    period: Period
    added: Added
    investment: Investment
    without: Played
    with_it: Played

    @cached_property
    def weights(self) -> Counter[str]:
        """The owners' shares of the cost. Among all members, they follow the days that each is there."""
        street, holder = self.added.street, self.added.holder
        owners = self.added.owners or street.charter.on(self.period.last).roster[holder].owners
        if not isinstance(owners, str):
            return Counter(dict(owners) or {holder: 1})
        if self.added.owners:
            return Counter(homes_of(street))
        return sum((weights_on(day, street.charter, holder) for day in self.period.dates()), Counter[str]())

    @cached_property
    def members(self) -> dict[str, tuple[int, int]]:
        """Each one's costs before and after. A plant that passes all on to its owners is left out."""
        return self._compared(self.without.costs, self.with_it.costs)

    @property
    def gain(self) -> int:
        return sum(before - after for before, after in self.members.values())

    @cached_property
    def yearly(self) -> dict[str, float] | None:
        """Each member's gain in a year, with its part of the other savings. None for a shorter run."""
        if not (years := whole_years(self.period.days)[0]):
            return None
        others = parts_of(self.investment.other_savings, self.weights)
        paid = self._compared(self.without.in_whole_years, self.with_it.in_whole_years)
        gains = {name: (before - after) / years for name, (before, after) in paid.items()}
        return {name: gains.get(name, 0) + others.get(name, 0) for name in sorted({*gains, *others})}

    def worth(self, owner: str | None = None) -> Row:
        """To the whole street, or to one owner for its share of the cost."""
        share = 1 if owner is None else self.weights[owner] / self.weights.total()
        cost = self.investment.cost
        figures: Row = {"cost": cost and cost * share / AMOUNT_SCALE, "payback_years": None, "npv": None}
        if self.yearly is not None:
            yearly = (sum(self.yearly.values()) if owner is None else self.yearly[owner]) / share
            npv = self.investment.npv(yearly)
            figures["payback_years"] = self.investment.payback_years(yearly)
            figures["npv"] = npv and npv * share / AMOUNT_SCALE
        return figures

    @property
    def unmetered_slots(self) -> Counter[str]:
        return self.without.unmetered_slots | self.with_it.unmetered_slots

    def as_dict(self) -> Row:
        whole, with_it = self.weights.total(), self.with_it.indicators.as_dict()
        return {
            "gain": self.gain / AMOUNT_SCALE,
            **self.worth(),
            "members": {
                name: {"before": before / AMOUNT_SCALE, "after": after / AMOUNT_SCALE}
                for name, (before, after) in self.members.items()
            },
            "owners": {
                name: {"share": own / whole, **self.worth(name)} for name, own in self.weights.items()
            },
            **with_it,
            "without": self.without.indicators.as_dict(),
            "unmetered_slots": dict(self.unmetered_slots),
            "shortfalls": self.with_it.shortfalls,
        }

    def rows(self) -> Iterator[Row]:
        # The row's own column has that name.
        settings = {"in_home" if key == "member" else key: plain(value) for key, value in self.case.items()}
        street = {"gain": self.gain / AMOUNT_SCALE, **self.worth(), **self.with_it.indicators.as_dict()}
        for name, (before, after) in self.members.items():
            own = self.worth(name) if name in self.weights else {}
            yield {
                **settings,
                "member": name,
                "before": before / AMOUNT_SCALE,
                "after": after / AMOUNT_SCALE,
                "gain": (before - after) / AMOUNT_SCALE,
                "share": self.weights[name] / self.weights.total(),
                **{key: own.get(key) for key in ("payback_years", "npv")},
                "unmetered_slots": self.unmetered_slots[name],
                **{f"street_{key}": value for key, value in street.items()},
            }

    def _compared(self, before: Mapping[str, int], after: Mapping[str, int]) -> dict[str, tuple[int, int]]:
        paid, holder = Counter(after), self.added.holder
        if self.added.owners:
            # A home's addition has no meter of its own. Its income is the fall in that home's bill.
            income = before.get(holder, 0) - after.get(holder, 0)
            paid[holder] += income
            paid.subtract(parts_of(income, self.weights))
        plants = self.added.street.charter.plants
        both = {name: (before.get(name, 0), paid[name]) for name in sorted({*before, *paid})}
        return {name: own for name, own in both.items() if any(own) or name not in plants}


def what_if(
    street: Street,
    period: Period,
    addition: Addition,
    vary: Mapping[str, Sequence[object]],
    *,
    dask: str | None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[WhatIf]:
    """One for each case. All are checked before any is played, and those that differ in money share runs."""
    befores, afters, planned = dict[str, Street](), dict[str, Added](), []
    for case in grid(vary):
        own = {key: value for key, value in case.items() if addition.takes(key)}
        shared = {key: value for key, value in case.items() if key not in own}
        before, after = repr(shared), repr([shared, {key: own[key] for key in own if key not in MONEY}])
        with naming(case):
            varied = addition.changed(own)
            if before not in befores:
                befores[before] = checked(street.changed(shared), period)
            if after not in afters:
                afters[after] = varied.to(befores[before])
                checked(afters[after].street, period)
            planned.append((case, varied.investment(), before, after))
    streets = befores | {key: added.street for key, added in afters.items()}
    results = dict(
        zip(streets, play_all([*streets.values()], period, dask=dask, on_progress=on_progress), strict=True)
    )

    def played(key: str, case: Case) -> Played:
        if isinstance(result := results[key], str):
            raise FailureError(f"A run{f' with {case_text(case)}' if case else ''} failed. {result}")
        return result

    return [
        WhatIf(case, period, afters[after], investment, played(before, case), played(after, case))
        for case, investment, before, after in planned
    ]
