"""`meter`, and the flags that settle what a meter file cannot."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from wattmesh._cli.options import Json, parse_choice, parse_units
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from zoneinfo import ZoneInfo

    from wattmesh_node.inputs.hints import Hints
    from wattmesh_node.inputs.meter_file import Meter


def _hint(values: str, help: str) -> Any:
    return Option(metavar=f"[FILE=]{values}", help=help, show_default=False)


Flag = list[str] | None
FileTimezone = Annotated[Flag, _hint("TZ", "The file's clock, if it is not --timezone.")]
DateOrder = Annotated[Flag, _hint("day-first|month-first", "How to read 01/02/2024.")]
DecimalMark = Annotated[Flag, _hint("point|comma", "The decimal mark.")]
StampMarks = Annotated[Flag, _hint("start|end", "Which end of its interval a stamp marks.")]
Unit = Annotated[Flag, _hint("kWh|Wh|MWh|kW|W|MW", "The unit of the readings.")]
Direction = Annotated[Flag, _hint("import|export", "For a file with one direction.")]
Values = Annotated[Flag, _hint("interval|cumulative", "Energy per interval, or a counter.")]
Gaps = Annotated[Flag, _hint("zero|day-before|refuse", "How gaps are filled. [default: zero]")]
LoadColumn = Annotated[Flag, _hint("NAME", "The column, or kind of row, that holds the load.")]
GenerationColumn = Annotated[Flag, _hint("NAME", "The one that holds the generation.")]

PriceFile = Annotated[Path | None, Option(metavar="FILE", help="Prices over time, such as day-ahead prices.")]
Area = Annotated[str | None, Option(metavar="NAME", help="Which area of --prices, such as DE-LU.")]
PriceUnit = Annotated[
    str | None, Option(metavar="per-kWh|per-MWh|cents-per-kWh", help="The unit of --prices.")
]
PriceGaps = Annotated[str | None, Option(metavar="previous|refuse", help="How gaps in --prices are filled.")]
PriceFactor = Annotated[str | None, Option(metavar="RATE", help="Multiplies --prices, for currency or tax.")]


def meter(
    file: Annotated[Path, Argument(metavar="FILE", help="A meter export: CSV, xlsx, NEM12 or Green Button.")],
    timezone: Annotated[str | None, Option(metavar="TZ", help="For stamps with no offset.")] = None,
    as_json: Json = False,
    out: Annotated[Path | None, Option(metavar="NEW", help="Also write it in the plain format.")] = None,
    file_timezone: FileTimezone = None,
    date_order: DateOrder = None,
    decimal: DecimalMark = None,
    stamps: StampMarks = None,
    unit: Unit = None,
    direction: Direction = None,
    values: Values = None,
    gaps: Gaps = None,
    load_column: LoadColumn = None,
    generation_column: GenerationColumn = None,
) -> None:
    """Show how a meter file is understood."""
    from wattmesh_node.inputs.meter_file import meter_text, understand_meter

    hints = hints_by_file(
        [file],
        file_timezone=file_timezone,
        date_order=date_order,
        decimal=decimal,
        stamps=stamps,
        unit=unit,
        direction=direction,
        values=values,
        gaps=gaps,
        load_column=load_column,
        generation_column=generation_column,
    )[file]
    zone = _zone("--timezone", timezone) if timezone is not None else None
    understood = understand_meter(file, zone, hints)
    if out:
        _write_new(out, meter_text(understood.readings, zone or _zone("--timezone", "UTC")))
    figures = _figures(understood)
    if as_json:
        print(json.dumps({**figures, "understood": dict(understood.facts), "notes": understood.notes}))
        return
    period = (
        f"{understood.intervals:,} of {figures['interval_minutes']} minutes, "
        f"starting from {figures['first_start_utc']} to {figures['last_start_utc']}"
    )
    sums = [
        f"{kwh:,.3f} kWh {way}"
        for way, kwh in (("imported", understood.import_kwh), ("exported", understood.export_kwh))
        if kwh is not None
    ]
    for topic, text in (*understood.facts, ("Intervals", period), ("In all", ", ".join(sums))):
        print(f"{topic + ':':<12}{text}")
    for note in understood.notes:
        print(f"{'Note:':<12}{note}")


def hints_by_file(files: Sequence[Path], **flags: Flag) -> dict[Path, "Hints"]:
    """FILE=VALUE holds for one file, by its path, name or stem. A bare VALUE is for all.

    Among several files, it only answers what a file leaves open: --unit kWh must not overrule another's W.
    """
    from wattmesh_node.inputs.hints import CHOICES, Hints
    from wattmesh_node.settings.section import nearest

    given: dict[Path, dict[str, Any]] = {file: {} for file in files}
    spare: dict[str, Any] = {}
    for hint, texts in flags.items():
        flag = f"--{hint.replace('_', '-')}"
        for text in sorted(texts or (), key=lambda text: "=" in text):
            name, _, value = text.rpartition("=")
            meant = [
                file for file in files if not name or name in (file.name, file.stem) or Path(name) == file
            ]
            if not meant:
                stems = [file.stem for file in files]
                raise InputError(
                    f'{flag} names "{name}", which is no meter file here. {nearest(name, stems)}'
                )
            if hint in CHOICES:
                spelt = {choice.lower(): choice for choice in CHOICES[hint]}
                value = parse_choice(flag, spelt.get(value.lower(), value), CHOICES[hint])
            if not name and len(files) > 1 and hint not in ("gaps", "file_timezone"):
                spare[hint] = value
                continue
            for file in meant:
                given[file][hint] = _zone(flag, value) if hint == "file_timezone" else value
    return {file: Hints(**hints, if_open=Hints(**spare)) for file, hints in given.items()}


def plain_prices(
    file: Path,
    timezone: str,
    currency: str,
    hints: "Hints",
    area: str | None = None,
    price_unit: str | None = None,
    price_gaps: str | None = None,
    price_factor: str | None = None,
) -> str:
    """Prints how a price file is understood, and returns it in the plain format, with no margin."""
    from dataclasses import replace

    from wattmesh_node.inputs.hints import CHOICES
    from wattmesh_node.inputs.price_file import prices_text, understand_prices
    from wattmesh_protocol.units import MAX_PRICE, PRICE_SCALE

    zone = _zone("--timezone", timezone)
    hints = replace(
        hints,
        area=area,
        price_unit=price_unit and parse_choice("--price-unit", price_unit, CHOICES["price_unit"]),
        price_gaps=price_gaps and parse_choice("--price-gaps", price_gaps, CHOICES["price_gaps"]),
    )
    factor = None
    if price_factor is not None:
        factor = parse_units("--price-factor", price_factor, PRICE_SCALE, 0, MAX_PRICE) / PRICE_SCALE
    prices = understand_prices(file, zone, 0, hints, currency, factor)
    print_notes(file, [prices.summary, *prices.notes])
    return prices_text(prices.series, zone)


def print_notes(file: Path, notes: Sequence[str]) -> None:
    for note in notes:
        print(f"{file}: {note}", file=sys.stderr)


def _zone(flag: str, name: str) -> "ZoneInfo":
    from zoneinfo import ZoneInfo

    from wattmesh_node.settings.community import zone_fault

    if fault := zone_fault(name):
        raise InputError(f'{flag} is "{name}". {fault}')
    return ZoneInfo(name)


def _write_new(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: cannot be made ({error.strerror}). Name a new file.") from None


def _figures(understood: "Meter") -> dict[str, object]:
    from wattmesh_protocol.slots import instant_text

    readings = understood.readings
    return {
        "interval_minutes": readings.slot_s // 60,
        "first_start_utc": instant_text(understood.first_start),
        "last_start_utc": instant_text(understood.last_start),
        "n_intervals": understood.intervals,
        "import_kwh": understood.import_kwh,
        "export_kwh": understood.export_kwh,
        "load_kwh": int(readings.load_wh.sum()) / 1000,
        "generation_kwh": int(readings.generation_wh.sum()) / 1000,
    }
