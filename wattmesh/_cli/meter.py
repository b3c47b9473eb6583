"""`meter`."""

import json
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

from typer import Argument, Option

from wattmesh._cli.hints import EachMeter, HintFlag, MembersTable, members_of, with_hint_flags
from wattmesh._cli.options import Json, parse_zone, refuse_unused
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from wattmesh_formats.meters.members import Member


@with_hint_flags
def meter(
    file: Annotated[
        Path | None,
        Argument(
            metavar="FILE", help="CSV, Excel, NEM12 or Green Button; or SDAT-CH or MSCONS, also in a folder."
        ),
    ] = None,
    timezone: Annotated[str | None, Option(metavar="TZ", help="For stamps with no offset.")] = None,
    as_json: Json = False,
    out: Annotated[
        Path | None, Option(metavar="NEW", help="Also write the plain format: with --each-meter, a folder.")
    ] = None,
    each_meter: EachMeter = False,
    members: MembersTable = None,
    mqtt: Annotated[
        str | None, Option(metavar="HOST[:PORT]", help="In place of FILE: find the meters on this broker.")
    ] = None,
    seconds: Annotated[
        float | None, Option(metavar="N", min=0.1, max=3600, help="How long --mqtt listens. [default: 60]")
    ] = None,
    username: Annotated[str | None, Option(metavar="NAME", help="For the broker.")] = None,
    password_file: Annotated[Path | None, Option(metavar="FILE", help="For the broker.")] = None,
    ca_file: Annotated[
        Path | None, Option(metavar="FILE", help="The broker's own authority, for TLS.")
    ] = None,
    tls: Annotated[bool | None, Option(help="Whether the broker is reached by TLS.")] = None,
    **hint_flags: HintFlag,
) -> None:
    """Show how a meter file is understood, or find the meters on an MQTT broker.

    Where a file leaves a matter open, the command stops and names a flag. FILE=VALUE answers for one file,
    and with --each-meter, METER=VALUE answers for one meter. With several files, a plain value applies only
    to those that leave the matter open, but --gaps and --file-timezone apply to all. Without a flag, these
    rules decide:

    \b
      --unit           The file must state it.
      --direction      The names tell. Unnamed energy that flows at night is import.
      --date-order     A number over 12, or consecutive days, tell. With dots,
                       the day is first.
      --decimal        Other cells tell what 1.250 means.
      --stamps         The header, a counter, a clock change or midnight tells.
                       Otherwise a stamp marks the start.
      --values         A counter keeps rising, and is named as one or would
                       otherwise mean over 30 kW.
      --file-timezone  The stamps, their header or a line such as "Time zone: UTC"
                       tell. Otherwise --timezone holds.
      --load-column    The names tell, and a complete column beats a patchy one.
      --duplicates     Up to 12 rows may repeat a time, with values within 2%.
                       The last one counts.
      --checks         Sums that disagree are refused, and so is energy with no time.

    `--gaps zero` takes every gap for zero, `--gaps day-before` fills it from the latest day that has that
    time, and `--gaps refuse` stops at the first gap.

    The line "Values" counts the numbers that were not used. Totals add up other rows. Repeats are rows that
    come twice, or columns that agree with those used, as a counter does. Parts never exceed what is used, as
    with a cooker behind the meter. Other quantities are costs, gas, a battery, or power beside energy.

    For a file, --json prints these keys:

    \b
      interval_minutes        the shortest interval, or 15 if times are irregular
      first_start_utc, last_start_utc, n_intervals
                              the file's intervals, without its gaps
      import_kwh, export_kwh  the file's, or what load and generation leave, or null
      load_kwh, generation_kwh
                              what a member gets, including estimates
      registers               which of import and export the file has
      estimated_intervals, unknown_intervals
      understood, notes       the printed lines, and each repair and assumption
      members                 with --each-meter, each member's sums and its meters

    --mqtt listens to all of a broker's topics, and lists what looks like a meter with its present value. It
    says where it has guessed a unit. If it finds exactly one grid meter, the lines that it prints for
    node.toml are complete, and otherwise it asks you to choose. It publishes nothing except a Victron
    device's keep-alive. Tasmota reports only every 300 seconds by default, so raise --seconds for it. With
    --mqtt, --json prints meters, notes and toml, which is null if you must choose.
    """
    if mqtt is not None:
        from wattmesh._cli.mqtt_meters import broker_settings, show_meters

        if file or out or each_meter or members:
            raise InputError(
                "--mqtt listens to a broker, and takes no FILE, --out, --each-meter or --members."
            )
        refuse_unused("with --mqtt", timezone=timezone, **hint_flags)
        refuse_unused("with --no-tls", ca_file=ca_file if tls is False else None)
        broker = broker_settings(mqtt, username, password_file, ca_file, tls)
        show_meters(broker, seconds or 60, as_json=as_json)
        return
    if file is None or username or password_file or ca_file or tls is not None:
        raise InputError("Name a meter FILE, or a broker with --mqtt HOST and its flags.")
    refuse_unused("without --mqtt", seconds=seconds)

    from wattmesh._cli.meter_text import member_figures, member_lines, meter_figures, meter_lines
    from wattmesh_deploy.community.hints import hints_by_file
    from wattmesh_formats.meters.members import understand_members
    from wattmesh_formats.meters.meter_file import meter_text, understand_meter
    from wattmesh_formats.meters.review import Use, uses_text
    from wattmesh_node.runtime.atomic_files import write_atomically

    hints, table = hints_by_file([file], hint_flags, each_meter=each_meter), members_of(members, each_meter)
    zone = parse_zone("--timezone", timezone) if timezone is not None else None
    clock = zone or parse_zone("--timezone", "UTC")
    if not each_meter:
        understood = understand_meter(file, zone, hints[file])
        if out:
            write_atomically(out, meter_text(understood.readings, clock).encode(), new=True)
        print(json.dumps(meter_figures(understood)) if as_json else "\n".join(meter_lines(understood, clock)))
        return
    notes: list[str] = []
    values = Counter[Use]()
    found = understand_members(hints, zone, table, lambda _, more: notes.extend(more), values.update)
    if out:
        _write_each(out, found, clock)
    if as_json:
        figures = {name: member_figures(member) for name, member in found.items()}
        print(json.dumps({"members": figures, "notes": notes, "understood": {"Values": uses_text(values)}}))
    else:
        print(
            *member_lines(found, clock),
            f"Values: {uses_text(values)}",
            *(f"Note: {note}" for note in notes),
            sep="\n",
        )


def _write_each(folder: Path, members: dict[str, "Member"], zone: ZoneInfo) -> None:
    from wattmesh_deploy.community.folders import check_unused
    from wattmesh_formats.meters.meter_file import meter_text
    from wattmesh_node.runtime.atomic_files import atomic_folder
    from wattmesh_node.settings.community import node_folder

    check_unused(folder)
    with atomic_folder(folder) as draft:
        for name, member in members.items():
            file = draft / f"{node_folder(folder, name).name}.csv"
            file.write_text(meter_text(member.readings, zone), "utf-8")
