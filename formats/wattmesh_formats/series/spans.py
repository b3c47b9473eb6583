"""Gives each number of a channel its stretch of time, and deals with rows that repeat."""

from dataclasses import dataclass

import numpy as np

from wattmesh_formats.series.channels import Channel
from wattmesh_formats.series.clock_changes import read_clock
from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_formats.tables.sheet import quoted
from wattmesh_formats.times.stamps import NO_OFFSET
from wattmesh_formats.times.wall_clock import commonest
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import HOUR_S, instant_text
from wattmesh_protocol.units import Floats, Ints

LENGTHS_S = 60 * np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60])

# So many equal steps in a row are a change of interval, and not every other row missing.
_RUN = 6
# So few rows that differ from earlier ones by so little are taken for corrections, and only noted.
_CORRECTIONS, _SLIGHT = 12, 0.02


@dataclass(frozen=True, slots=True)
class Spans:
    """In time order, and never overlapping."""

    start: Ints
    end: Ints
    values: Floats
    lines: Ints
    interval_s: int
    """The shortest regular interval, or 0 if the times are irregular."""
    quality: Ints | None = None


def rows_in_order(
    channel: Channel, marks: str, notes: list[str], duplicates: str | None
) -> tuple[Ints, Ints]:
    """The channel's rows in time order, one for each instant, and those instants."""
    instants, skipped, _ = read_clock(channel, marks)
    rows = np.flatnonzero(~skipped)
    if (np.diff(instants[rows]) <= 0).any():
        rows = rows[np.lexsort((~np.isnan(channel.values[rows]), instants[rows]))]
        rows = _without_repeats(channel, rows, instants, notes, duplicates)
    return rows, instants[rows]


def _without_repeats(
    channel: Channel, rows: Ints, instants: Ints, notes: list[str], duplicates: str | None
) -> Ints:
    repeated = np.flatnonzero(np.diff(instants[rows]) == 0)
    earlier, later = rows[repeated], rows[repeated + 1]
    known = ~np.isnan(channel.values[earlier])
    differ = known & (channel.values[earlier] != channel.values[later])
    if known.any():
        at = int(differ.argmax() if differ.any() else known.argmax())
        fault = f"{channel.place(later[at])}: line {channel.lines[earlier[at]]} has the same time"
        fault += " and another value"
        # A price, which has no role, may be corrected by any amount.
        far = (
            channel.role
            and (differ & ~np.isclose(channel.values[earlier], channel.values[later], _SLIGHT)).any()
        )
        if differ.sum() > _CORRECTIONS or 3 * differ.sum() > len(rows) or (far and not duplicates):
            fault += f", and so it is with {differ.sum():,} rows." if differ.sum() > 1 else "."
            if has_half_days(channel) or duplicates == "refuse":
                raise InputError(f"{fault} Export one meter to a file, with a 24-hour clock.")
            if not duplicates and _are_in_autumn_nights(channel.timing.stamps.wall[later[differ]]):
                raise _another_clock(channel, fault)
            if not duplicates:
                otherwise = (
                    "That is for rows that correct others. For two meters, add a column that names them."
                )
                raise UnsettledError(fault, "duplicates", otherwise=otherwise)
        if duplicates == "refuse" and differ.any():
            raise InputError(f"{fault}. Remove one of them.")
        which = "up" if duplicates == "first" else "down"
        rule = f"{differ.sum():,} with another value: the row further {which} counts" if differ.any() else ""
        notes.append(
            f"Duplicates in {quoted(channel.name)}: {known.sum():,}, such as at "
            f"{instant_text(int(instants[later[at]]))} ({rule or 'all alike: each counts once'})."
        )
    return np.delete(rows, repeated + (known & (duplicates == "first")))


def _are_in_autumn_nights(wall: Ints) -> bool:
    """Early on a Sunday of a month in which clocks go back somewhere."""
    times = wall.astype("M8[s]").tolist()
    return all(at.isoweekday() == 7 and at.month in (4, 10, 11) and 1 <= at.hour <= 3 for at in times)


def _another_clock(channel: Channel, fault: str) -> InputError:
    fault += " The file's clock may go back then, so that both rows count."
    if (channel.timing.stamps.offset_s != NO_OFFSET).any():
        return InputError(f"{fault} Mend their offsets, or remove the row that is wrong.")
    return UnsettledError(fault, "file_timezone", otherwise="If it does not, remove the row that is wrong.")


def has_half_days(channel: Channel) -> bool:
    """Whether its stamps may be on a 12-hour clock, with nothing to tell morning from evening."""
    second = channel.timing.stamps.second
    return bool(second.max() < 13 * HOUR_S and np.ptp(second) >= 11 * HOUR_S)


def interval_spans(
    channel: Channel, marks: str, notes: list[str], duplicates: str | None, *, sampled: bool
) -> Spans:
    """With `sampled`, as for power, the times may be irregular: a value then holds until the next."""
    rows, instants = rows_in_order(channel, marks, notes, duplicates)
    stated = channel.timing.stamps.length_s[rows]
    if len(rows) < 2 and not stated.any():
        raise InputError(f"{channel.path}: has only one row. At least a day of data is needed.")
    # A logger is some seconds late, and an end may be written 00:14:59 or 00:59.
    rounded = (instants + 30) // 60 * 60
    if marks == "end" and (instants % 300 == 240).all() and (np.diff(instants) >= 300).all():
        rounded += 60
    stated = np.where(np.isin(stated, LENGTHS_S), stated, (stated // 60 + 1) * 60 * (stated > 0))
    lengths = row_lengths(rounded, stated, marks)
    start = rounded - lengths * (marks == "end")
    interval_s = int(np.gcd.reduce(lengths))
    regular = np.isin(lengths, LENGTHS_S).all()
    odd = np.flatnonzero(((start - start[0]) % max(1, interval_s) > 0)[1:] | (np.diff(start) < lengths[:-1]))
    if not regular or odd.size:
        steps = np.diff(instants)
        if not sampled or not len(steps) or np.median(steps) > HOUR_S:
            if regular:
                raise InputError(
                    f"{channel.place(rows[odd[0] + 1])}: its time does not fit rows that are "
                    f"{interval_s // 60} minutes apart. Mend it, or remove the row."
                )
            raise InputError(
                f"{channel.path}: its rows are {commonest(lengths) / 60:g} minutes apart. "
                "Export readings 5 to 60 minutes apart."
            )
        usual = max(1, int(np.median(steps)))
        lengths = np.append(np.where(steps > HOUR_S, usual, steps), usual)
        start, interval_s = instants, 0
        notes.append(
            "The times are irregular. Each value holds until the next, if that comes within an hour."
        )
    known = ~np.isnan(channel.values[rows])
    rows = rows[known]
    start, end = start[known], (start + lengths)[known]
    quality = None if channel.quality is None else channel.quality[rows]
    return Spans(start, end, channel.values[rows], channel.lines[rows], interval_s, quality)


def row_lengths(instants: Ints, stated: Ints, marks: str) -> Ints:
    """A file may change its interval, so each row has that of the run of equal steps that it lies in."""
    steps = np.diff(instants)
    if not len(steps):
        return stated
    firsts = np.flatnonzero(np.append(True, np.diff(steps) != 0))
    sizes = np.diff(np.append(firsts, len(steps)))
    in_run = np.repeat((sizes >= _RUN) & np.isin(steps[firsts], LENGTHS_S), sizes)
    if in_run.any():
        latest = np.maximum.accumulate(np.where(in_run, np.arange(len(steps)), in_run.argmax()))
        usual = steps[latest]
    else:
        usual = np.full(len(steps), commonest(steps))
    lengths = np.insert(usual, 0, usual[0]) if marks == "end" else np.append(usual, usual[-1])
    # Across a clock change, the end less the start is an hour out.
    fits = np.isin(stated, LENGTHS_S) & (stated <= np.append(steps, HOUR_S))
    return np.where(fits & (marks == "start"), stated, lengths)
