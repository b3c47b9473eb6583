"""Joins an operator's messages into channels. They come by day or direction, and may correct each other."""

import gzip
import io
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from wattmesh_formats.meters.operators.messages import Message, Register, Value
from wattmesh_formats.meters.review import Review, Use
from wattmesh_formats.series.channels import Channel, listed_names, named
from wattmesh_formats.tables.hints import UnsettledError
from wattmesh_formats.tables.text import MAX_FILE_BYTES, decode
from wattmesh_formats.tables.vocabulary import EXPORT, IMPORT
from wattmesh_formats.times.stamps import Stamps
from wattmesh_formats.times.timing import UTC, Timing
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.errors import InputError, users_file
from wattmesh_protocol.slots import HOUR_S, instant_text

_SDAT, _MSCONS = "SDAT-CH", "EDIFACT MSCONS"
_GZIP = b"\x1f\x8b"
_HEAD_BYTES = 4096
_BEGINNINGS = {
    _SDAT: re.compile(rb"(?s)[\xef\xbb\xbf\xff\xfe\s]*(?=<).*<(\w+:)?(Validated|Aggregated)MeteredData"),
    _MSCONS: re.compile(rb"(?s)[\xef\xbb\xbf\xff\xfe\s]*(UNA.{6}\s*UN[BH]|UN[BH]\+)"),
}


def message_format(content: bytes) -> str | None:
    head = content[:_HEAD_BYTES]
    if head.startswith(_GZIP):
        with suppress(zlib.error):
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
    return next((name for name, start in _BEGINNINGS.items() if start.match(head.replace(b"\0", b""))), None)


def is_message(path: Path) -> bool:
    """False too for what cannot be read: reading it in earnest then says why."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return message_format(file.read(_HEAD_BYTES)) is not None
    return False


def messages_at(path: Path) -> list[Path]:
    """A folder stands for the messages in it, and any other path for itself."""
    with users_file(path, "read", "Name a file that you may read."):
        files = sorted(filter(is_message, path.iterdir())) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path}: is a folder with no SDAT-CH or MSCONS files. Name a file.")
    return files


def read_deliveries(
    source: Path, files: Iterable[tuple[Path, bytes]], zone: ZoneInfo | None, review: Review
) -> tuple[str, list[Channel]]:
    """Returns their format too. `source` stands for all the files in what the user is told."""
    formats, messages = list[str](), list[Message]()
    for path, content in files:
        formats.append(str(message_format(content)))
        messages += _messages(path, content, review.hints.file_timezone or zone, review)
    versions = defaultdict[Register, list[tuple[Message, Value]]](list)
    for message in sorted(_in_force(messages, review), key=lambda message: message.created):
        for register, values in message.values.items():
            for value in values:
                # The energy of a month or a day, beside that of its intervals.
                is_total = register.is_electricity and value.length_s > HOUR_S
                versions[register._replace(is_electricity=False) if is_total else register].append(
                    (message, value)
                )
    measured = _measured(source, versions, review)
    channels = [_channel(source, one, _newest(versions[one], review), zone or UTC) for one in measured]
    if review.values[Use.REPEAT]:
        review.notes.append(
            f"Values that came again: {review.values[Use.REPEAT]:,}. The newest message counts."
        )
    format = " and ".join(dict.fromkeys(formats)) + f", in {len(formats):,} files" * (len(formats) > 1)
    return format, channels if review.hints.each_meter else _of_one_member(channels, review)


def _messages(path: Path, content: bytes, zone: ZoneInfo | None, review: Review) -> list[Message]:
    text = decode(path, _unpacked(path, content) if content.startswith(_GZIP) else content)
    if message_format(content) == _SDAT:
        from wattmesh_formats.meters.operators.sdat import read_sdat

        return read_sdat(path, text)
    from wattmesh_formats.meters.operators.mscons import read_mscons

    return read_mscons(path, text, zone, review)


def _unpacked(path: Path, packed: bytes) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(packed)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path}: is a damaged gzip file. Ask the operator for it again.") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: unpacks to over {MAX_FILE_BYTES // 2**20} MB. Ask for a shorter period.")
    return content


def _in_force(messages: list[Message], review: Review) -> list[Message]:
    """A cancellation names the message that it takes back, or else the values."""
    cancellations = [one for one in messages if one.is_cancellation]
    cancelled = {one.cancelled_document for one in cancellations} - {""}
    for one in cancellations:
        if not one.values and not one.cancelled_document:
            fault = "cancels earlier readings, and does not say which."
            review.contradiction(one.path, fault, "That passes it over. Remove the file that it cancels.")
        review.notes.append(f"{one.path.name} cancels readings. They are unknown unless others replace them.")
    for one in messages:
        if one.is_cancellation or one.document in cancelled:
            for values in one.values.values():
                values[:] = [value._replace(amount=0, quality=Quality.UNKNOWN) for value in values]
    return messages


def _measured(
    source: Path, versions: dict[Register, list[tuple[Message, Value]]], review: Review
) -> list[Register]:
    """The registers of what the meters measured. Shares stand in for that only if both are there."""
    sides = defaultdict[tuple[str, str | None], list[Register]](list)
    for register in versions:
        if register.is_electricity:
            sides[register.point, register.role].append(register)
    measured = []
    for own in sides.values():
        measured += [one for one in own if not one.is_share] or own * (len(own) == 2)
    rest = versions.keys() - measured
    for register in rest:
        review.values[Use.PART if register.is_share else Use.OTHER] += len(versions[register])
    codes = listed_names(sorted({register.code for register in rest}))
    if not measured:
        raise InputError(
            f"{source}: has no meter's whole active energy 5 to 60 minutes apart"
            f"{f', but {codes}' * bool(rest)}. Ask the operator for the load profile."
        )
    if rest:
        review.notes.append(f"Not used, as no meter's whole active energy by the interval: {codes}.")
    if lacking := {one.point for one in rest if one.role} - {one.point for one in measured}:
        fault = f"has only a share, long sums or counter readings of {listed_names(sorted(lacking))}."
        review.contradiction(source, fault, "That leaves it out. Else add the files with its load profile.")
    return measured


def _newest(versions: list[tuple[Message, Value]], review: Review) -> list[Value]:
    """The versions are in the order in which their messages were made."""
    newest: dict[int, tuple[Message, Value]] = {}
    for message, value in versions:
        before, old = newest.get(value.start, (None, value))
        if before and before.created == message.created and old != value:
            if review.hints.duplicates == "first":
                continue
            if review.hints.duplicates != "last":
                other = "it has above" if before.path == message.path else before.path
                fault = f"has another value for {instant_text(value.start)} than {other}"
                raise UnsettledError(f"{message.path}: {fault}, and neither is newer.", "duplicates")
        newest[value.start] = message, value
    review.values[Use.REPEAT] += len(versions) - len(newest)
    return [newest[start][1] for start in sorted(newest)]


def _channel(source: Path, register: Register, values: list[Value], zone: ZoneInfo) -> Channel:
    starts, lengths_s, amounts, quality = map(np.array, zip(*values, strict=True))
    timing = Timing(Stamps.of(starts, lengths_s), zone, "as the operator's messages say", "start")
    name = f"{register.point} {register.code}" + f" tariff {register.tariff}" * bool(register.tariff)
    return Channel(
        source,
        name.strip(),
        timing,
        amounts.astype(np.float64),
        starts * 0,
        register.role,
        register.unit,
        family=register.point if register.tariff or register.is_share else name,
        declared=register.role is not None,
        meter=register.point,
        quality=quality,
    )


def _of_one_member(channels: list[Channel], review: Review) -> list[Channel]:
    if review.hints.columns:
        points = {one.meter for name in review.hints.columns for one in named(channels, name)}
        review.values[Use.DECLINED] += sum(one.count for one in channels if one.meter not in points)
        return [one for one in channels if one.meter in points] or channels
    points_listed = listed_names(sorted({one.meter for one in channels}))
    sides = {(one.meter, one.role) for one in channels}
    if len({point for point, _ in sides}) == 1:
        return channels
    if len(sides) == 2 and {role for _, role in sides} == {IMPORT, EXPORT}:
        # A home with panels often has a metering point for each direction.
        review.notes.append(f"{points_listed} are read as one home. If they are two, pass --each-meter.")
        return channels
    raise UnsettledError(
        f"{channels[0].path}: has several metering points: {points_listed}.",
        "load_column",
        otherwise="Repeat it for those of one home, and name one that only feeds in with "
        "--generation-column. For a member of each meter, pass --each-meter.",
    )
