"""The sharing rules on plain arrays, and on a community's readings."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from wattmesh._api.numbers import Columns, energies_wh, integers, prices
from wattmesh._results.indicators import Indicators
from wattmesh._results.sharing.comparison import Comparison
from wattmesh._results.sharing.own_rule import OwnRule
from wattmesh_node.settings.section import nearest
from wattmesh_orchestrator.sharing.day import SharedDay
from wattmesh_orchestrator.sharing.named import SHARING_RULES, gains_under
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import AMOUNT_SCALE, Floats

Rule: TypeAlias = str | Callable[[Any], Any]
Rules: TypeAlias = Rule | Iterable[Rule] | Mapping[str, Callable[[Any], Any]]

_SLOTS_AT_ONCE = 96
_KEY_SCALE = 10**15


def share_energy(
    rule: str,
    net_kwh: ArrayLike,
    *,
    import_price: ArrayLike,
    export_price: ArrayLike,
    network_fee: float = 0,
    keys: ArrayLike | None = None,
    price: float | None = None,
) -> Columns:
    """Bill members under one sharing rule.

    Parameters
    ----------
    rule : str
        "alone", "static", "pro-rata", "supply-demand-ratio", "bill-sharing" or "shapley".
    net_kwh : array
        A row for each member and a column for each slot, in kWh. Spare energy is negative.
    import_price, export_price : float or array
        Each member's tariffs per kWh, in any shape that spreads over `net_kwh`.
    network_fee : float
        What a buyer pays on top for a shared kWh.
    keys : array, optional
        Each member's share under "static", from 0 to 1. By default they are equal.
    price : float, optional
        Of a kWh under "static" and "pro-rata". By default, halfway between the tariffs.

    Returns
    -------
    dict of arrays
        A row for each member: bill, saving, and the standard error of a sampled Shapley value, in currency.

    References
    ----------
    `wattmesh compare --help` defines the rules, and gives their sources.
    """
    _check_known("rule", [rule], SHARING_RULES)
    net_wh = energies_wh("net_kwh", net_kwh, (-1, -1), signed=True)
    tariffs = (
        prices("import_price", import_price, net_wh.shape),
        prices("export_price", export_price, net_wh.shape),
    )
    fee = int(prices("network_fee", network_fee))
    parts = (slice(first, first + _SLOTS_AT_ONCE) for first in range(0, net_wh.shape[1], _SLOTS_AT_ONCE))
    days = [SharedDay(net_wh[:, part], tariffs[0][:, part], tariffs[1][:, part], fee) for part in parts]
    shares = None if keys is None else _checked_keys(keys, len(net_wh))
    gains, errors = gains_under(rule, days, shares, _checked_price(price))
    alone = (net_wh * np.where(net_wh > 0, *tariffs)).sum(axis=1, dtype=float)
    amounts = {
        "bill": alone - gains,
        "saving": gains,
        "error": np.zeros_like(gains) if errors is None else errors,
    }
    return {name: values / AMOUNT_SCALE for name, values in amounts.items()}


def comparison_table(
    comparison: Comparison, rules: Rules | None, keys: Mapping[str, float] | None, price: float | None
) -> Columns:
    names = comparison.neighbours
    chosen = comparison.by_name(comparison.built_in_rules if rules is None else _listed(rules))
    if keys is not None:
        keys = named_keys(keys)
        _check_known("neighbour", list(keys), names)
    results = [comparison.under(rule, keys, _checked_price(price)) for rule in chosen.values()]

    def column(part: str) -> Floats:
        amounts = [(getattr(result, part) or {}).get(name, 0) for result in results for name in names]
        return np.array([amount / AMOUNT_SCALE for amount in amounts], float)

    figures = [result.indicators.as_dict() for result in results]
    return {
        "rule": np.repeat(list(chosen), len(names)),
        "node": np.tile(names, len(chosen)),
        "bill": column("bills"),
        "saving": column("savings"),
        "error": column("errors"),
        "unmetered_slots": np.tile([comparison.unmetered_slots[name] for name in names], len(chosen)),
        "adds": column("adds"),
        **{
            f"street_{key}": np.array([own[key] for own in figures], float).repeat(len(names))
            for key in Indicators().as_dict()
        },
    }


def _listed(rules: Rules) -> list[str | OwnRule]:
    if isinstance(rules, Mapping):
        return [_own(str(name), function) for name, function in rules.items()]
    listed = rules if isinstance(rules, Iterable) and not isinstance(rules, str) else [rules]
    return [
        rule if isinstance(rule, str) else _own(getattr(rule, "__name__", "own"), rule) for rule in listed
    ]


def _own(name: str, function: object) -> OwnRule:
    if not callable(function):
        raise InputError(
            f'The rule "{name}" is {function!r}, which is no function. '
            'Give a list of names and functions, or functions by name, as in {"mine": function}.'
        )
    return OwnRule(name, function)


def named_keys(keys: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(keys, Mapping):
        raise InputError('keys must name their members, as in {"mill": 0.25}.')
    return dict(zip(map(str, keys), _checked_keys(list(keys.values()), len(keys)).tolist(), strict=True))


def _check_known(kind: str, names: Sequence[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f'There is no {kind} "{name}". {nearest(str(name), known)}')


def _checked_keys(keys: ArrayLike, members: int) -> Floats:
    shares = integers("keys", keys, _KEY_SCALE, 0, _KEY_SCALE, (members,)) / _KEY_SCALE
    if round(shares.sum(), 9) > 1:
        raise InputError(f"The keys add up to {shares.sum():.10g}, and 1 is the most. Lower them.")
    return shares


def _checked_price(price: float | None) -> int | None:
    return None if price is None else int(prices("price", price))
