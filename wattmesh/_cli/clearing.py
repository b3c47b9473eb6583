"""`clear association` and `clear cooperative`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from wattmesh._cli.options import Json, parse_choice, parse_price, parse_units, refuse_unused
from wattmesh_protocol.errors import InputError

_MAX_DEMAND_WH = 10**15

app = Typer(
    help="Apply one market's rule to a CSV file, with no daemons.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
)


@app.command()
def association(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE",
            help="Columns: member, capacity_kwh, price, and optionally availability, overhead, least_kwh.",
        ),
    ],
    demand_kwh: Annotated[str, Option(metavar="D", help="What the buyer asks for.")],
    policy: Annotated[str, Option(metavar="P", help="winner, volume, income, power or rank.")] = "rank",
    exponent: Annotated[
        str | None, Option(metavar="N", help="For power: the weight is price^-N. [default: 2]")
    ] = None,
    delta: Annotated[
        str | None, Option(metavar="X", help="For rank: a rank earns X times the next. [default: 20]")
    ] = None,
    inside: Annotated[
        str, Option(metavar="BY", help="What shares inside an association follow: capacity or price.")
    ] = "capacity",
    penalty_price: Annotated[
        str | None, Option(metavar="P", help="The buyer refuses a market price above this.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Form virtual associations, and share a buyer's demand among them.

    The column availability is the share of a member's energy that the grid can carry, by default 1. overhead
    is its cost for a kWh of reaching the buyer. A member refuses a share below its least_kwh.

    --json prints price, which is null if nobody has energy, associations (each with members, price and
    assigned_kwh) and members (the kWh that each sells). With --penalty-price there is also refused.
    """
    from wattmesh._clearing.files import read_prosumers
    from wattmesh._clearing.output import association_json, association_text
    from wattmesh_orchestrator.association.clearing import clear
    from wattmesh_protocol import group_terms as limits
    from wattmesh_protocol.group_terms import AssociationTerms
    from wattmesh_protocol.units import MILLI, WH_PER_KWH

    demand_wh = parse_units("--demand-kwh", demand_kwh, WH_PER_KWH, 1, _MAX_DEMAND_WH)
    terms = AssociationTerms(
        policy=parse_choice("--policy", policy, limits.POLICIES),
        exponent_milli=parse_units("--exponent", exponent or "2", MILLI, 0, limits.MAX_EXPONENT_MILLI),
        delta_milli=parse_units("--delta", delta or "20", MILLI, MILLI, limits.MAX_DELTA_MILLI),
        inside=parse_choice("--inside", inside, limits.INSIDE_SHARES),
    )
    if policy != "power":
        refuse_unused("unless --policy is power", exponent=exponent)
    if policy != "rank":
        refuse_unused("unless --policy is rank", delta=delta)
    penalty = None if penalty_price is None else parse_price("--penalty-price", penalty_price)
    prosumers = read_prosumers(file)
    cleared = clear(prosumers.capacity_wh, prosumers.price, demand_wh, terms, prosumers.least_wh, penalty)
    if as_json:
        refusal = {} if penalty is None else {"refused": cleared.refused}
        print(json.dumps(association_json(prosumers, cleared) | refusal, allow_nan=False))
    else:
        print(association_text(prosumers, cleared, demand_wh))


@app.command()
def cooperative(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="Columns: slot_start, member, forecast_kwh, actual_kwh, and optionally kind."
        ),
    ],
    price: Annotated[str, Option(metavar="P", help="The buyer's base price per kWh.")],
    alpha: Annotated[str, Option(metavar="A", help="How much an error costs.")] = "8",
    beta: Annotated[str, Option(metavar="B", help="The power to which an error is raised.")] = "2",
    upkeep: Annotated[
        bool, Option("--upkeep", help="Keep what members lose by their errors, and do not share it.")
    ] = False,
    slot_minutes: Annotated[
        str | None, Option(metavar="M", help="The length of a slot. [default: as in the file]")
    ] = None,
    as_json: Json = False,
) -> None:
    """Pay a cooperative on accuracy and size, share the payment, and score the members.

    The column kind groups producers whose errors are alike, such as solar and wind. A time with no offset is
    UTC. A member with no row in a slot declared and produced nothing there. Slots last the longest of 60, 30
    and 15 minutes that fits the file's times, so a file with only one slot may need --slot-minutes.

    --json prints payment, and members, each with its payment, marginal (its contribution), residual (its own
    error, in kWh) and score. With --upkeep there is also upkeep.
    """
    from wattmesh._clearing.files import read_producers
    from wattmesh._clearing.output import cooperative_json, cooperative_text
    from wattmesh_orchestrator.cooperative.payments import member_totals, payment, settle
    from wattmesh_orchestrator.cooperative.scoring import score
    from wattmesh_protocol.group_terms import MAX_ALPHA_MILLI, MAX_BETA_MILLI, CooperativeTerms
    from wattmesh_protocol.slots import DAY_S, HOUR_S
    from wattmesh_protocol.units import AMOUNT_SCALE, MAX_PRICE, MILLI, PRICE_SCALE, total

    base_price = parse_units("--price", price, PRICE_SCALE, 0, MAX_PRICE)
    terms = CooperativeTerms(
        alpha_milli=parse_units("--alpha", alpha, MILLI, 0, MAX_ALPHA_MILLI),
        beta_milli=parse_units("--beta", beta, MILLI, 1, MAX_BETA_MILLI),
        upkeep=upkeep,
    )
    producers = read_producers(file)
    slot_s = producers.slot_s
    if slot_minutes is not None:
        slot_s = parse_units("--slot-minutes", slot_minutes, 60, 60, DAY_S)
    case = producers.estimate_wh, producers.actual_wh, base_price, terms
    try:
        paid, scores = settle(*case, slot_s), score(*case, producers.kind, slot_s)
        alone = member_totals(payment(*case, slot_s))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if as_json:
        kept = {"upkeep": total(paid.upkeep) / AMOUNT_SCALE} if upkeep else {}
        print(json.dumps(cooperative_json(producers, paid, scores) | kept, allow_nan=False))
    else:
        print(cooperative_text(producers, paid, scores, alone))
        if slot_s != HOUR_S:
            print(f"A slot counts as {slot_s / 60:g} minutes.")
