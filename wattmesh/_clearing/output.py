"""What `clear` prints: a document for programs, and tables for people."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any
from unicodedata import normalize

from wattmesh._clearing.files import Producers, Prosumers
from wattmesh_orchestrator.association.clearing import Clearing, cost
from wattmesh_orchestrator.cooperative.payments import Payments, member_totals
from wattmesh_orchestrator.cooperative.scoring import Scores
from wattmesh_protocol import units
from wattmesh_protocol.units import kwh_text, money_text, price_text, total


def association_json(prosumers: Prosumers, cleared: Clearing) -> dict[str, Any]:
    associations = [
        {"members": names, "price": price / units.PRICE_SCALE, "assigned_kwh": assigned_wh / units.WH_PER_KWH}
        for names, price, assigned_wh in zip(
            _members(prosumers, cleared),
            cleared.associations.price.tolist(),
            cleared.assigned_wh.tolist(),
            strict=True,
        )
    ]
    return {
        "price": None if cleared.price is None else cleared.price / units.PRICE_SCALE,
        "associations": associations,
        "members": dict(zip(prosumers.names, (cleared.sold_wh / units.WH_PER_KWH).tolist(), strict=True)),
    }


def _members(prosumers: Prosumers, cleared: Clearing) -> list[list[str]]:
    ranked = zip(cleared.associations.rank.tolist(), cleared.associations.members.tolist(), strict=True)
    return [[prosumers.names[index] for _, index in run] for _, run in groupby(ranked, lambda pair: pair[0])]


def association_text(prosumers: Prosumers, cleared: Clearing, demand_wh: int) -> str:
    if cleared.price is None:
        return "Nothing is sold: no member has energy that it can and will deliver."
    formed = cleared.associations
    associations = [["Association", "Members", "Price", "Capacity kWh", "Assigned kWh", "Income"]]
    for rank, names in enumerate(_members(prosumers, cleared)):
        price, assigned_wh = int(formed.price[rank]), int(cleared.assigned_wh[rank])
        energies = kwh_text(int(formed.capacity_wh[rank])), kwh_text(assigned_wh)
        associations.append(
            [str(rank + 1), str(len(names)), price_text(price), *energies, money_text(price * assigned_wh)]
        )
    ranks = dict(zip(formed.members.tolist(), (formed.rank + 1).tolist(), strict=True))
    members = [["Member", "Association", "Ask", "Capacity kWh", "Sold kWh", "Income"]]
    for index, name in enumerate(prosumers.names):
        sold_wh, ask = int(cleared.sold_wh[index]), price_text(int(prosumers.price[index]))
        energies = kwh_text(int(prosumers.capacity_wh[index])), kwh_text(sold_wh)
        income = money_text(sold_wh * int(cleared.paid_price[index]))
        members.append([name, str(ranks.get(index, "none")), ask, *energies, income])
    market_price, paid = price_text(round(cleared.price)), money_text(cost(cleared.assigned_wh, formed.price))
    verdict = (
        f"The buyer refuses: the market price of {market_price} is above its penalty price."
        if cleared.refused
        else f"The buyer gets {kwh_text(total(cleared.sold_wh))} of {kwh_text(demand_wh)} kWh "
        f"at a market price of {market_price}, and pays {paid}."
    )
    return "\n\n".join([_aligned(members), _aligned(associations), verdict])


def cooperative_json(producers: Producers, paid: Payments, scores: Scores) -> dict[str, Any]:
    members = {
        name: {
            "payment": amount / units.AMOUNT_SCALE,
            "marginal": scores.marginal[index] / units.AMOUNT_SCALE,
            "residual": float(scores.errors.residual_wh[index]) / units.WH_PER_KWH,
            "score": scores.score[index] / units.AMOUNT_SCALE,
        }
        for index, (name, amount) in enumerate(zip(producers.names, member_totals(paid.members), strict=True))
    }
    return {"payment": total(paid.cooperative) / units.AMOUNT_SCALE, "members": members}


def cooperative_text(producers: Producers, paid: Payments, scores: Scores, alone: Sequence[int]) -> str:
    rows = [["Member", "Actual kWh", "Payment", "Alone", "Marginal", "Residual kWh", "Score"]]
    produced_wh, amounts = member_totals(producers.actual_wh), member_totals(paid.members)
    for index, name in enumerate(producers.names):
        money = map(money_text, (amounts[index], alone[index], scores.marginal[index]))
        residual = kwh_text(round(float(scores.errors.residual_wh[index])))
        rows.append([name, kwh_text(produced_wh[index]), *money, residual, money_text(scores.score[index])])
    upkeep = total(paid.upkeep)
    kept = f", of which {money_text(upkeep)} is kept for upkeep" if upkeep else ""
    return (
        f"{_aligned(rows)}\n\nThe buyer pays {money_text(total(paid.cooperative))}{kept}. "
        f"Selling alone, the members would get {money_text(sum(alone))}."
    )


def _aligned(rows: list[list[str]]) -> str:
    """Plain text, since Rich takes seconds over thousands of rows and cuts numbers to fit the terminal."""
    rows = [[row[0] if normalize("NFKC", row[0]).isprintable() else repr(row[0]), *row[1:]] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows)
