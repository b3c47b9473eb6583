"""`init`."""

import shlex
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Argument, Option

from wattmesh._cli.hints import (
    EachMeter,
    HintFlag,
    MembersTable,
    members_of,
    plain_prices,
    print_notes,
    with_hint_flags,
)
from wattmesh._cli.options import parse_choice, parse_price, parse_units, parse_zone, refuse_unused
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from wattmesh_deploy.community.founding import Founded
    from wattmesh_deploy.community.templates import Terms

PriceFile = Annotated[Path | None, Option(metavar="FILE", help="Prices over time, such as day-ahead prices.")]
Area = Annotated[str | None, Option(metavar="NAME", help="Which area of --prices, such as DE-LU.")]
PriceUnit = Annotated[
    str | None, Option(metavar="per-kWh|per-MWh|cents-per-kWh", help="The unit of --prices.")
]
PriceGaps = Annotated[str | None, Option(metavar="previous|refuse", help="How gaps in --prices are filled.")]
PriceFactor = Annotated[str | None, Option(metavar="RATE", help="Multiplies --prices, for another currency.")]

_STAYS_SHOWN = 20


def _checked_fee_table(text: str) -> str:
    from wattmesh_node.settings.bands import read_banded_price
    from wattmesh_node.settings.section import Section, parse_toml

    values = parse_toml(f"network_fee = {text}", "--network-fee")
    read_banded_price(Section(Path("--network-fee"), "", values, ["network_fee"]), "network_fee")
    return text.strip()


@with_hint_flags
def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="A new folder for the community.")],
    meters: Annotated[
        list[Path], Option(metavar="FILE...", help="A file for each member, or a folder of them.")
    ],
    timezone: Annotated[str, Option(metavar="TZ", help="Such as Europe/Berlin.")],
    import_price: Annotated[str, Option(metavar="P", help="What the utility charges for a kWh.")],
    export_price: Annotated[str, Option(metavar="P", help="What the utility pays for a kWh.")],
    currency: Annotated[str, Option(metavar="CODE", help="Printed beside amounts.")] = "EUR",
    nodes: Annotated[
        int | None, Option(metavar="N", help="Members. Beyond the files, they are resampled.")
    ] = None,
    markets: Annotated[
        str | None, Option(metavar="LIST", help="Markets to run, with commas between.")
    ] = None,
    firm: Annotated[
        bool, Option("--firm", help="Auction contracts hold whatever the meters say, so a member can lose.")
    ] = False,
    forecast: Annotated[str, Option(metavar="past|perfect", help="What members know of tomorrow.")] = "past",
    battery_kwh: Annotated[str, Option(metavar="X", help="A battery for each member that generates.")] = "0",
    shared_battery_kwh: Annotated[str, Option(metavar="X", help="One battery for the whole street.")] = "0",
    households: Annotated[
        list[Path] | None,
        Option(metavar="FILE...", help="Appliances and cars, given to the members in turn."),
    ] = None,
    network_fee: Annotated[
        str, Option(metavar="P", help="Paid by the buyer for each kWh traded. A reward is negative.")
    ] = "0",
    vat: Annotated[str, Option(metavar="RATE", help="Such as 0.19, on imports and fixed charges.")] = "0",
    slot_minutes: Annotated[str | None, Option(metavar="15|30|60", help="[default: as in the files]")] = None,
    live: Annotated[bool, Option("--live", help="Daemons trade on the wall clock.")] = False,
    sharing: Annotated[
        str | None,
        Option(
            metavar="one-meter|own-keys|pro-rata|fixed-keys",
            help="How trades take effect on the real bills. --live needs it.",
        ),
    ] = None,
    price: Annotated[
        str | None, Option(metavar="P", help="A posted price for each kWh that the pool shares.")
    ] = None,
    keys: Annotated[
        Path | None, Option(metavar="FILE", help="For fixed-keys: a table of member,key.")
    ] = None,
    port: Annotated[int, Option(metavar="N", min=1, max=65535, help="The first member's port.")] = 7400,
    prices: PriceFile = None,
    area: Area = None,
    price_unit: PriceUnit = None,
    price_gaps: PriceGaps = None,
    price_factor: PriceFactor = None,
    each_meter: EachMeter = False,
    members: MembersTable = None,
    **hint_flags: HintFlag,
) -> None:
    """Make a community from meter files. With --prices, the two prices are margins on that series.

    With more --nodes than files, the files are used again, shifted by 1 to 14 whole days and scaled by 0.7 to
    1.3. Those members have names such as home-01-r1. `wattmesh meter --help` explains the flags for reading
    the files.
    """
    from wattmesh_deploy.community.folders import check_unused
    from wattmesh_deploy.community.founding import found
    from wattmesh_deploy.community.hints import hints_by_file
    from wattmesh_deploy.community.meter_numbers import remember_meter_numbers
    from wattmesh_deploy.community.meters import meter_files, read_each_meter, read_meters
    from wattmesh_deploy.community.templates import Terms
    from wattmesh_node.settings.tariff import VAT_ADVICE
    from wattmesh_orchestrator.accounts.forecasters import FORECASTS
    from wattmesh_protocol.charter import Sharing
    from wattmesh_protocol.defaults import DEFAULTS
    from wattmesh_protocol.markets import MARKETS
    from wattmesh_protocol.sharing import ALLOCATED, ALLOCATED_MARKETS, SHARING
    from wattmesh_protocol.slots import SLOT_MINUTES
    from wattmesh_protocol.units import MAX_WH, PPM, WH_PER_KWH

    parse_zone("--timezone", timezone)
    about = {"area": area, "price_unit": price_unit, "price_gaps": price_gaps, "price_factor": price_factor}
    if not prices:
        refuse_unused("without --prices", **about)
    if not currency.isprintable() or not 1 <= len(currency) <= 16:
        raise InputError(f"--currency is {currency!r}. Write a short code, such as EUR.")
    if live and sharing is None:
        choices = "".join(f"\n  --sharing {name:<10}  {where}" for name, where in SHARING.items())
        raise InputError(
            "--live needs --sharing, as a statement is true only if the members' utilities bill by it. "
            f"Say how sharing takes effect:{choices}"
        )
    usual = ALLOCATED_MARKETS if sharing in ALLOCATED else DEFAULTS.markets
    chosen = usual if markets is None else [name.strip() for name in markets.split(",")]
    banded_fee = _checked_fee_table(network_fee) if network_fee.lstrip().startswith("{") else ""
    terms = Terms(
        timezone=timezone,
        import_price=parse_price("--import-price", import_price),
        export_price=parse_price("--export-price", export_price),
        currency=currency,
        markets=tuple(dict.fromkeys(parse_choice("--markets", name, MARKETS) for name in chosen)),
        firm=firm,
        forecast=parse_choice("--forecast", forecast, FORECASTS),
        fee=0 if banded_fee else parse_price("--network-fee", network_fee),
        banded_fee=banded_fee,
        vat_ppm=parse_units("--vat", vat, PPM, 0, PPM, VAT_ADVICE),
        battery_wh=parse_units("--battery-kwh", battery_kwh, WH_PER_KWH, 0, MAX_WH),
        shared_battery_wh=parse_units("--shared-battery-kwh", shared_battery_kwh, WH_PER_KWH, 0, MAX_WH),
        port=port,
        live=live,
        sharing="" if sharing is None else cast(Sharing, parse_choice("--sharing", sharing, list(SHARING))),
        posted_price=None if price is None else parse_price("--price", price),
        keys=keys,
    )
    _check_together(terms)
    if price is None and sharing in ALLOCATED and not prices:
        terms = replace(terms, posted_price=(terms.import_price + terms.export_price) // 2)
    minutes = slot_minutes and int(parse_choice("--slot-minutes", slot_minutes, list(map(str, SLOT_MINUTES))))
    check_unused(folder)
    meters = meter_files(meters)
    hints = hints_by_file([*meters, *filter(None, [prices])], hint_flags, each_meter=each_meter)
    table = members_of(members, each_meter)
    if prices:
        terms = replace(terms, prices=plain_prices(prices, timezone, currency, hints[prices], **about))
    numbers: dict[str, str] = {}
    if each_meter:
        files = {file: hints[file] for file in meters}
        readings, stays = read_each_meter(
            files, timezone, minutes or None, table, print_notes, numbers.update
        )
    else:
        readings, stays = read_meters(meters, timezone, minutes or None, hints, print_notes), {}
    if not households and not any(own.generation_wh.any() for own in list(readings.values())[:nodes]):
        refuse_unused("where no member generates", battery_kwh=terms.battery_wh or None)
    if households and len(households) > (count := nodes or len(readings)) > 0:
        raise InputError(f"--households has no effect past file {count}, one for each member. Name fewer.")
    founded = found(folder, readings, terms, nodes, households or (), stays)
    remember_meter_numbers(folder, numbers)

    print(*_summary(folder, founded), sep="\n")
    if nodes and nodes < len(readings):
        sources = "meters" if each_meter else "files"
        print(f"--nodes {nodes} leaves out the last {len(readings) - nodes} {sources}.")
    days = f"--start {founded.period.first} --days {min(founded.period.days, 7)}"
    print(*_warnings(terms), f"Next: wattmesh simulate {shlex.quote(str(folder))} {days} --out RUN", sep="\n")


def _check_together(terms: "Terms") -> None:
    """Flags that need, or rule out, each other."""
    from wattmesh_protocol.sharing import ALLOCATED, FIXED_KEYS

    operator = f"Under --sharing {terms.sharing}, the network operator would not apply"
    if (terms.sharing == FIXED_KEYS) != bool(terms.keys):
        raise InputError(
            f"--sharing {FIXED_KEYS} and --keys FILE, a table of member and key, need each other."
        )
    if fault := terms.sharing_fault():
        raise InputError(f"--sharing is {terms.sharing}. {fault}")
    if terms.posted_price is not None and "retail" not in terms.markets:
        raise InputError('--price is the price of the pool. Add "retail" to --markets.')
    if terms.shared_battery_wh and "storage" not in terms.markets:
        mend = f"{operator} its trades." if terms.sharing in ALLOCATED else "Add storage to --markets."
        raise InputError(f"--shared-battery-kwh needs the storage market. {mend}")
    if terms.firm and terms.sharing in ALLOCATED:
        raise InputError(f"{operator} firm contracts.")
    if terms.firm and "auction" not in terms.markets:
        raise InputError('--firm is for the contracts of the auction. Add "auction" to --markets.')


def _summary(folder: Path, founded: "Founded") -> Iterator[str]:
    roster, period = founded.members, founded.period
    resampled = sum(member.resampled_from is not None for member in roster)
    made_up = f", {resampled} resampled from the others' files" if resampled else ""
    yield (
        f"Made {folder}: {len(roster)} members ({sum(member.producer for member in roster)} generating"
        f"{made_up}), {founded.slot_minutes}-minute slots, "
        f"data from {period.first} to {period.last}."
    )
    for member in [member for member in roster if any(member.stay)][:_STAYS_SHOWN]:
        dates = [f"{verb} on {day}" for verb, day in member.stay._asdict().items() if day]
        yield f'"{member.name}" {" and ".join(dates)}, by its data.'
    for store in (member for member in roster if member.is_store):
        yield f'One member, "{store.name}", is the street\'s common battery. See its node.toml.'
    if roster[-1].request_w is not None:
        yield f'One member, "{roster[-1].name}", is a made-up buyer. See its node.toml.'


def _warnings(terms: "Terms") -> Iterator[str]:
    from wattmesh_protocol.sharing import ALLOCATED
    from wattmesh_protocol.units import price_text, with_vat

    if "association" in terms.markets:
        yield (
            "Warning: associations follow their paper's rule, which rewards a false forecast or a false ask "
            "under every policy. Use them among members who trust each other: see `wattmesh study honesty`."
        )
    if terms.sharing in ALLOCATED and (posted := terms.posted_price) is not None:
        yield f"A shared kWh costs {price_text(posted)}, and any network fee on top."
        if not terms.prices and not terms.export_price <= posted <= terms.import_price - terms.fee:
            yield "The operator allocates energy at any price, so at this one some members will lose."
    elif terms.export_price + terms.fee > with_vat(terms.import_price, terms.vat_ppm):
        yield "The export price plus the fee is above the import price, so no trade can suit both sides."
