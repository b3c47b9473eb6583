"""The same readings under each sharing rule, and under the community's markets."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import msgspec
import numpy as np

from wattmesh._audit.booked import BookedDay
from wattmesh._results.figures import totals_of
from wattmesh._results.indicators import Indicators
from wattmesh._results.scratch_runs import for_scratch_runs
from wattmesh._results.sharing.days_alone import DaysAlone, needs_a_run
from wattmesh._results.sharing.own_rule import OwnRule
from wattmesh._results.totals import Totals
from wattmesh_deploy.community.runs import check_covers
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.settings.section import nearest
from wattmesh_orchestrator.sharing.named import SHARING_RULES, gains_under, shared_under
from wattmesh_protocol.charter import WHOLE_KEY, Charter
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.markets import MARKETS
from wattmesh_protocol.sharing import FIXED_KEYS
from wattmesh_protocol.slots import Period
from wattmesh_protocol.units import Floats, cents, saving_cents

OWN_MARKETS = "markets"
WITHOUT = "markets-without-"


@dataclass(frozen=True, slots=True)
class RuleResult:
    """Amounts by neighbour."""

    bills: dict[str, int]
    savings: dict[str, int]
    indicators: Indicators
    """Of all neighbours together."""
    errors: dict[str, int] | None = None
    """Standard errors, where the bills are sampled."""
    from_buyer: int = 0
    adds: dict[str, int] | None = None
    """Where one market is left out: the saving with it, less the saving without it."""
    battery_gains: Counter[str] = field(default_factory=Counter)

    @property
    def saving(self) -> int:
        return sum(self.savings.values())

    @property
    def savings_in_cents(self) -> dict[str, int]:
        gains = self.battery_gains
        return {
            n: saving_cents(bill + self.savings[n] - gains[n], bill, gains[n])
            for n, bill in self.bills.items()
        }

    @property
    def losers(self) -> list[str]:
        """Those who pay more than alone, to the cent. The worst off comes first."""
        return sorted(
            (n for n, saving in self.savings_in_cents.items() if saving < 0), key=self.savings.__getitem__
        )

    @property
    def gini(self) -> float | None:
        """0 where all gain the same. It is scaled by the savings' sizes, so that losses keep it below 1."""
        if not any(map(cents, self.savings.values())):
            return None
        ranked, count = sorted(self.savings.values()), len(self.savings)
        spread = sum((2 * rank + 1 - count) * saving for rank, saving in enumerate(ranked))
        return spread / (count * sum(map(abs, ranked)))


class Comparison:
    def __init__(self, charter: Charter, nodes: Sequence[NodeSettings], period: Period) -> None:
        check_covers(charter, nodes, period)
        self._charter, self._nodes = for_scratch_runs(charter, nodes)
        self._period = period
        self.neighbours = sorted(node.name for node in nodes if not charter.roster[node.name].buyer)
        if not any(charter.roster[name].days_in(period).days for name in self.neighbours):
            raise InputError(f"No member trades from {period.first} to {period.last}. Choose other dates.")
        self._own_markets: Totals | None = None
        self.on_progress: Callable[[int, int], None] = lambda done, total: None
        """Is told how far the present run has come."""

    @property
    def market_rules(self) -> list[str]:
        used = {market for day in self._period.dates() for market in self._charter.on(day).markets}
        return [OWN_MARKETS, *(WITHOUT + market for market in MARKETS if market in used)]

    @property
    def built_in_rules(self) -> list[str]:
        return [*SHARING_RULES, *self.market_rules]

    def by_name(self, rules: Iterable[str | OwnRule]) -> dict[str, str | OwnRule]:
        """Refuses a name that is unknown, or that stands for two rules, before any is run."""
        known, named = self.built_in_rules, dict[str, str | OwnRule]()
        for rule in rules:
            if isinstance(rule, str) and rule not in known:
                raise InputError(f'There is no rule "{rule}". {nearest(rule, known)}')
            name = rule if isinstance(rule, str) else rule.name
            if named.setdefault(name, rule) != rule or (name in known and name != rule):
                raise InputError(f'Two rules are named "{name}". Give your own another name.')
        return named

    @property
    def own_keys(self) -> dict[str, float] | None:
        """The community's fixed keys on the first day, if it shares by such."""
        if (era := self._charter.on(self._period.first)).sharing != FIXED_KEYS:
            return None
        keys = {name: era.roster[name].fixed_key for name in self.neighbours}
        return {name: key / max(WHOLE_KEY, sum(keys.values())) for name, key in keys.items()}

    @property
    def unmetered_slots(self) -> Counter[str]:
        """Of the neighbours whose bills are incomplete, under every rule."""
        return +self._alone.unmetered_slots

    def under(
        self, rule: str | OwnRule, keys: Mapping[str, float] | None = None, price: int | None = None
    ) -> RuleResult:
        alone = self._alone.bills
        if isinstance(rule, OwnRule):
            return self._result_from(*rule.play(list(alone), self._alone.days))
        if rule.startswith(OWN_MARKETS):
            self._own_markets = self._own_markets or self._simulated(self._charter)
            own = self._result_of(self._own_markets)
            if rule == OWN_MARKETS:
                return own
            rest = self._result_of(self._simulated(_without(self._charter, rule.removeprefix(WITHOUT))))
            return replace(rest, adds={name: own.savings[name] - rest.savings[name] for name in alone})
        keys = self.own_keys if keys is None else keys
        shares = None if keys is None else np.array([keys.get(name, 0.0) for name in alone])
        days = list(self._alone.days.values())
        gains, errors = gains_under(rule, days, shares, price)
        return self._result_from(gains, [shared_under(rule, day, shares) for day in days], errors)

    def _result_from(self, gains: Floats, shared_wh: list[float], errors: Floats | None = None) -> RuleResult:
        alone = self._alone.bills
        savings = dict(zip(alone, map(round, gains.tolist()), strict=True))
        return RuleResult(
            {name: alone[name] - savings[name] for name in alone},
            savings,
            self._alone.indicators(self._charter, shared_wh),
            None if errors is None else dict(zip(alone, map(round, errors.tolist()), strict=True)),
        )

    def _result_of(self, totals: Totals) -> RuleResult:
        bills = {name: totals.bills[name] for name in self.neighbours}
        savings = {name: totals.saving_of(name) for name in bills}
        return RuleResult(
            bills, savings, totals.indicators, from_buyer=totals.premium, battery_gains=totals.battery_gains
        )

    @cached_property
    def _alone(self) -> DaysAlone:
        alone = DaysAlone(dict.fromkeys(self.neighbours, 0))
        if needs_a_run(self._charter, self._nodes, self._period):
            self._own_markets = self._simulated(
                self._charter, lambda booked: alone.add(booked.day, booked.fees, booked.meters)
            )
            # Only the run's totals leave out what a limit has put off past the last day.
            alone.bills = {name: self._own_markets.bills_alone[name] for name in self.neighbours}
        else:
            alone.read(self._charter, self._nodes, self._period)
        return alone

    def _simulated(self, charter: Charter, on_day: Callable[[BookedDay], None] = lambda day: None) -> Totals:
        def on_each(booked: BookedDay) -> None:
            on_day(booked)
            self.on_progress((booked.day.date - self._period.first).days + 1, self._period.days)

        return totals_of(charter, self._nodes, self._period, on_each)


def added_by_markets(results: Mapping[str, RuleResult]) -> dict[str, int]:
    return {rule.removeprefix(WITHOUT): sum(own.adds.values()) for rule, own in results.items() if own.adds}


def _without(charter: Charter, market: str) -> Charter:
    """No amendment brings the market back."""

    def others(markets: Sequence[str]) -> tuple[str, ...]:
        return tuple(other for other in markets if other != market)

    amendments = []
    for amendment in charter.amendments:
        if "markets" in (changes := msgspec.msgpack.decode(amendment.changes)):
            changes["markets"] = others(changes["markets"])
        amendments.append(msgspec.structs.replace(amendment, changes=msgspec.msgpack.encode(changes)))
    return msgspec.structs.replace(charter, markets=others(charter.markets), amendments=tuple(amendments))
