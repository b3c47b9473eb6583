"""Turns an operator's limit file into amendments: one for each day on which a limit changes."""

from collections.abc import Iterator
from datetime import date, timedelta

import msgspec
import numpy as np

from wattmesh_deploy.community.amendments import next_serial
from wattmesh_deploy.community.founder import earliest_change
from wattmesh_formats.network.limit_file import LimitFile
from wattmesh_node.settings.community import CommunitySettings, period_of
from wattmesh_protocol.charter import Amendment, Charter
from wattmesh_protocol.codec import MAX_FRAME_BYTES
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.network_limits import NO_LIMIT_W, QUARTERS, NetworkLimits, shortest

# A node's status holds all certificates in one frame, and members must still be able to join and leave.
_MAX_CERTIFICATE_BYTES = MAX_FRAME_BYTES * 3 // 4
_SIGNATURE_BYTES = 84


def first_day(community: CommunitySettings, file: LimitFile, asked: date | None) -> date:
    """In a live community, no day for which anything may have been signed."""
    start = asked or (file.period.first if file.period else community.replay.first)
    if community.live:
        earliest = earliest_change(community, community.directory().charter, asked)
        start = max(start, earliest) if asked or file.period else earliest
    if file.period and start > file.period.last:
        raise InputError(f"The file ends on {file.period.last}, and its limits can hold only from {start}.")
    return period_of(max(start, file.period.first) if file.period else start, 1).first


def draft_limits(community: CommunitySettings, file: LimitFile, start: date) -> list[Amendment]:
    directory = community.directory()
    changes = enumerate(_changes(directory.charter, file, start), next_serial(directory.charter))
    amendments = [
        Amendment(day, serial, msgspec.msgpack.encode({f"limits.{field}": values}), "", (), ())
        for serial, (day, field, values) in changes
    ]
    if not amendments:
        raise InputError(f"That changes nothing: those limits hold already from {start}.")
    claims = [*(c.claim for c in directory.certificates), *map(msgspec.msgpack.encode, amendments)]
    if (size := sum(len(claim) + _SIGNATURE_BYTES for claim in claims)) > _MAX_CERTIFICATE_BYTES:
        raise InputError(
            f"The community's certificates would take {size // 1024} kB, over the limit of "
            f"{_MAX_CERTIFICATE_BYTES // 1024}. Use limits that change on fewer days, or less often in a day."
        )
    return amendments


def _changes(charter: Charter, file: LimitFile, start: date) -> Iterator[tuple[date, str, tuple[int, ...]]]:
    """A day's limits stay until the next change, so an earlier file's later changes are overruled too."""
    days = {start, *(amendment.start for amendment in charter.amendments if amendment.start > start)}
    if file.period:
        days |= {*file.period.since(start).dates(), file.period.last + timedelta(1)}
    in_slot = charter.slot_minutes // 15
    for field in file.values:
        key = f"limits.{field}"
        reset = {held.start for held in charter.amendments if key in msgspec.msgpack.decode(held.changes)}
        standing = getattr(charter.on(start).limits, field)
        for day in sorted(days):
            before = charter.on(day).limits
            standing = getattr(before, field) if day in reset else standing
            quarters = file.laid_over(field, before.by_quarter(field), charter.day(day))
            wanted = shortest(field, quarters.reshape(-1, in_slot).min(axis=1).repeat(in_slot))
            if wanted != standing:
                standing = wanted
                yield day, field, wanted


def described(limits: NetworkLimits, field: str) -> str:
    """Such as `import_kw: 200 from 00:00, 120 from 17:00`."""
    quarters, scale = limits.by_quarter(field).tolist(), 1000 if field.endswith("_w") else 10**6
    steps = [
        f"{'no limit' if value == NO_LIMIT_W else f'{value / scale:.10g}'} from {n // 4:02}:{n % 4 * 15:02}"
        for n, value in zip(range(QUARTERS), quarters, strict=True)
        if n == 0 or value != quarters[n - 1]
    ]
    name = field.replace("_w", "_kw").removesuffix("_ppm")
    return f"{name}: {', '.join(steps[:6])}" + f", and {len(steps) - 6} more steps" * (len(steps) > 6)


def lifted_limits(file: LimitFile) -> Iterator[str]:
    """An empty cell lifts a limit, which may not be what the sender meant."""
    for field in ("import_w", "export_w"):
        if hours := int(np.sum(file.values.get(field, 0) == NO_LIMIT_W)) / 4:
            yield f"The file lifts the {field.removesuffix('_w')} limit for {hours:g} hours."


def why_no_effect(charter: Charter) -> Iterator[str]:
    if charter.limits.import_w or charter.limits.export_w:
        if not any(member.flexible for member in charter.members):
            yield "No member is flexible, so no load will move. The audit says where the limit is exceeded."
        elif charter.retail.loop == "paper":
            yield 'retail.loop is "paper", which keeps to no limit.'
    if charter.limits.availability_ppm and "association" not in charter.markets:
        yield "The availability counts only for associations, and that market is off."
