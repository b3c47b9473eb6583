"""One street under each case of a grid of settings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from wattmesh._results.planning.cases import (
    MAX_CASES,
    Case,
    Played,
    Row,
    checked,
    grid,
    naming,
    plain,
    play_all,
)
from wattmesh_deploy.community.street import Street
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import Period
from wattmesh_protocol.units import AMOUNT_SCALE


@dataclass(frozen=True, slots=True)
class Swept:
    played: list[tuple[Case, Played]]
    failed: list[tuple[Case, str]]

    def cases(self) -> Iterator[Row]:
        for case, played in self.played:
            yield {
                "settings": plain(case),
                "bill": sum(played.bills.values()) / AMOUNT_SCALE,
                "saving": sum(played.savings.values()) / AMOUNT_SCALE,
                **played.indicators.as_dict(),
            }

    def rows(self) -> Iterator[Row]:
        for case, played in self.played:
            settings = {key: plain(value) for key, value in case.items()}
            street = {f"street_{key}": value for key, value in played.indicators.as_dict().items()}
            for name, paid in played.bills.items():
                yield {
                    **settings,
                    "member": name,
                    "bill": paid / AMOUNT_SCALE,
                    "bill_alone": played.bills_alone[name] / AMOUNT_SCALE,
                    "saving": played.savings[name] / AMOUNT_SCALE,
                    "income": played.income[name] / AMOUNT_SCALE,
                    "unmetered_slots": played.unmetered_slots[name],
                    **played.own_indicators[name].as_dict(),
                    **street,
                    "battery_gain": played.battery_gains[name] / AMOUNT_SCALE,
                }


def with_seeds(
    vary: Mapping[str, Sequence[object]], seeds: Sequence[int] | None
) -> Mapping[str, Sequence[object]]:
    if seeds is not None and "seed" in vary:
        raise InputError("The seeds are given twice. Vary seed, or give the seeds, and not both.")
    return vary if seeds is None else {**vary, "seed": seeds[: MAX_CASES + 1]}


def sweep_settings(
    street: Street,
    period: Period,
    vary: Mapping[str, Sequence[object]],
    *,
    faults: bool,
    dask: str | None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Swept:
    """Every case is read and checked before the first is played."""
    cases, streets, swept = grid(vary), [], Swept([], [])
    for case in cases:
        with naming(case):
            streets.append(checked(street.changed(case), period))
    results = play_all(streets, period, faults=faults, dask=dask, on_progress=on_progress)
    for case, result in zip(cases, results, strict=True):
        if isinstance(result, str):
            swept.failed.append((case, result))
        else:
            swept.played.append((case, result))
    return swept
