"""NEM12, the interval data file of the Australian market operator, AEMO."""

from collections import defaultdict
from dataclasses import replace
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.review import Review, Use
from wattmesh_formats.series.channels import Channel
from wattmesh_formats.series.spans import LENGTHS_S
from wattmesh_formats.tables.sheet import Sheet, shown
from wattmesh_formats.tables.table import Table
from wattmesh_formats.tables.vocabulary import EXPORT, IMPORT, unit_of
from wattmesh_formats.times.stamps import Stamps
from wattmesh_formats.times.timing import Timing
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, FIRST_DATE, HOUR_S, LAST_DATE
from wattmesh_protocol.units import Floats, Ints

_MARKET_OFFSET_S = 10 * HOUR_S
# By the first letter of a stream's suffix. The other letters are reactive energy, volts and the like.
_ROLES = {"E": IMPORT, "B": EXPORT}
# A forward estimate, a substitute and a final substitute.
_ESTIMATED = ("E", "S", "F")


def is_nem12(sheet: Sheet) -> bool:
    """Some retailers leave out the 100 record."""
    kinds = [cells[0].strip() for cells in sheet.rows[:20]]
    return "200" in kinds[:10] and "300" in kinds and len(sheet.rows[kinds.index("300")]) > 24


def read_nem12(sheet: Sheet, zone: ZoneInfo, review: Review) -> list[Channel]:
    streams: dict[tuple[str, str, str], list[tuple[int, int, Floats, Ints]]] = defaultdict(list)
    stream, count = None, 0
    for line, row in zip(sheet.lines, sheet.rows, strict=True):
        cells = [cell.strip() for cell in row]
        try:
            if cells[0] == "200":
                unit, count = unit_of(cells[7]), DAY_S // 60 // int(cells[8])
                is_energy = cells[4][:1].upper() in _ROLES
                stream = (cells[1], cells[4].upper(), unit) if unit and is_energy else None
                if is_energy and not cells[7]:
                    raise InputError(
                        f"{sheet.path}, line {line}: gives {cells[4]} no unit. Export the file again."
                    )
                if 60 * int(cells[8]) not in LENGTHS_S:
                    raise ValueError
            elif cells[0] == "300" and stream:
                streams[stream].append((line, _midnight(cells[1]), *_day(sheet, line, cells[2:], count)))
            elif cells[0] == "300":
                review.values[Use.OTHER] += count
            elif cells[0] == "400" and stream:
                *_, values, quality = streams[stream][-1]
                intervals = slice(int(cells[1]) - 1, int(cells[2]))
                quality[intervals] = cells[3].startswith(_ESTIMATED)
                if cells[3].startswith("N"):
                    values[intervals] = np.nan
        except (ValueError, IndexError, ZeroDivisionError):
            raise InputError(
                f'{sheet.path}, line {line}: "{shown(",".join(cells))}" is no NEM12 record. '
                "Export the file again."
            ) from None
    channels = []
    for (meter, suffix, unit), days in streams.items():
        sizes = np.array([len(values) for _, _, values, _ in days])
        starts = np.concatenate(
            [start + np.arange(0, DAY_S, DAY_S // len(values)) for _, start, values, _ in days]
        )
        stamps = Stamps.of(starts, np.repeat(DAY_S // sizes, sizes))
        timing = Timing(stamps, zone, "UTC+10 all year, as NEM12 has it", "start")
        values, lines = np.concatenate([day[2] for day in days]), np.repeat([day[0] for day in days], sizes)
        if not np.isnan(values).all():
            name, role = f"{meter} {suffix}", _ROLES[suffix[0]]
            channel = Channel(sheet.path, name, timing, values, lines, role, unit, meter, meter=meter)
            channels.append(replace(channel, declared=True, quality=np.concatenate([d[3] for d in days])))
    return channels


def _midnight(text: str) -> int:
    if not FIRST_DATE <= (day := date.fromisoformat(text)) <= LAST_DATE:
        raise ValueError
    return (day - date(1970, 1, 1)).days * DAY_S - _MARKET_OFFSET_S


def _day(sheet: Sheet, line: int, cells: list[str], count: int) -> tuple[Floats, Ints]:
    """A day's values, and then a letter for their quality. N stands for no data."""
    quality = "".join(cells[count : count + 1])
    if len(cells) < count or quality[:1] not in "AEFNSV" or cells[count - 1][:1].isalpha():
        raise InputError(f"{sheet.path}, line {line}: does not hold {count} values. Export the file again.")
    values = Table(sheet.path, [line] * count, {"a value": cells[:count]}).floats("a value")
    values = values * np.nan if quality.startswith("N") else values
    return values, np.full(count, quality.startswith(_ESTIMATED), np.int64)
