"""`correct`."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from wattmesh._cli.hints import HintFlag, MembersTable, members_of, print_notes, with_hint_flags
from wattmesh._cli.options import parse_date
from wattmesh_node.runtime.optional_files import exists
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from wattmesh_deploy.community.operators_file import Handed


@with_hint_flags
def correct(
    folder: Annotated[
        Path,
        Argument(metavar="DIR/nodes/NAME|DIR", help="A member's folder; with --each-meter, the community's."),
    ],
    file: Annotated[Path, Argument(metavar="FILE", help="Better readings, in any meter format.")],
    known: Annotated[
        str | None, Option(metavar="DATE", help="In a simulation or replay: the day on which they come.")
    ] = None,
    each_meter: Annotated[
        bool,
        Option("--each-meter", help="The network operator's file, or a folder: each member gets its part."),
    ] = False,
    members: MembersTable = None,
    admit: Annotated[
        bool, Option("--admit", help="With --each-meter and no daemons: a new meter becomes a member.")
    ] = False,
    **hint_flags: HintFlag,
) -> None:
    """Hand members better readings for past days, which they then settle again.

    In the slots that it covers, the file replaces the quantities that it holds, and the others stay. Import
    and export are the grid meter's registers, and a signed net gives both. If the file has load or
    generation, import and export follow from them. Generation alone cannot correct a member that is billed by
    a grid meter.

    A single column can mean two things, as a utility calls the import "consumption" and the export
    "production". The command compares the column with what was metered, and asks if that does not settle it.
    --direction says that it is the grid meter's, and --load-column or --generation-column that it is the
    home's own.

    Gaps in the file change nothing, and its estimates only fill slots that were unknown. An unknown slot
    becomes measured once each direction that the member has is given, by one file or by two. Import and
    export include the flow of a measured battery, and load and generation do not. Leave out modelled
    batteries, appliances and panels, as a simulation adds those.

    A later file overrides an earlier one, and any file overrides the live meter. Each is kept in the member's
    folder corrections/, so the node need not be running. If a file there is damaged, remove it and run this
    command again. In a simulation or replay, the readings hold from the start, or are settled in the night
    after --known.

    The days are settled again under the contracts, prices and settings that they had. So are later days, for
    as long as a battery's charge differs. Plans, auction results, clusters and a cooperative's scores stay as
    they were. A neighbour that is away books its new share of the pool when it is back, and the others'
    shares are right at once. Deliveries under its contracts stand until then, as far as the new readings
    cover them.

    With --each-meter, a meter belongs to the member whose name it has, or that the file names beside it. For
    other meters, pass --members with the columns meter and member, where an empty member leaves a meter out.
    DIR/meters.toml remembers that for the next month, and is sent to no host. The command names each meter
    that has no member, and each member whose readings are missing, end early or lack a direction. Under
    pro-rata and fixed-keys, a meter with no member stops the whole file, as the network operator has shared
    energy with it. Handing in a file twice does no harm.

    Each member's part is encrypted for that member, and signed with DIR/founding.key. If its node is away, up
    to three running members keep the part for up to correction_days. They learn only whose it is, its last
    day and its number of slots. If no node is running, `deploy` takes the parts from the members' folders.
    For a member that has no folder in DIR/nodes, the part is kept in DIR/handed, and this command exits with
    1 until you run it again with a node up.

    In a community with no nodes, new days are added to each meter.csv and to [replay]. With --admit, a new
    meter becomes a member from its first day with readings, and gets the tariff that most members have. If a
    new tenant takes over a meter, revoke the old member and hand in the file. Then hand it in once more, with
    --admit and a --members table that gives the meter to the new member.
    """
    from wattmesh_deploy.community.correcting import correct
    from wattmesh_deploy.community.hints import hints_by_file
    from wattmesh_deploy.community.meters import meter_files
    from wattmesh_deploy.community.operators_file import hand_out
    from wattmesh_node.settings.community import COMMUNITY_FILE, period_of

    table, day = (
        members_of(members, each_meter),
        period_of(parse_date("--known", known), 1).first if known else None,
    )
    if each_meter:
        files = hints_by_file(meter_files([file]), hint_flags, each_meter=True)
        _print_parts(folder, hand_out(folder, files, table, day, print_notes, admit=admit))
    elif admit or exists(folder / COMMUNITY_FILE):
        raise InputError(
            "Name a member's folder, such as DIR/nodes/NAME. For a file with all members' meters, name the "
            "community's folder, and pass --each-meter."
        )
    else:
        print(correct(folder, file, hints_by_file([file], hint_flags)[file], day, print_notes))


def _print_parts(folder: Path, handed: "Handed") -> None:
    from wattmesh._cli.terminal import printable
    from wattmesh_protocol.units import kwh_text

    for name, part in sorted(handed.parts.items()):
        sides = (kwh_text(int(wh.sum())) for wh in (part.readings.import_wh, part.readings.export_wh))
        energy = "{} kWh of import and {} of export".format(*sides)
        print(printable(f"{name}: {energy}, {part.state or 'on no day that can be corrected'}."))
    for note in handed.notes:
        print(printable(note))
    if handed.unreached:
        print(
            f"No running node took the parts of {len(handed.unreached):,} of the members. Run this again "
            "once a node is up. `wattmesh deploy` also brings them to the hosts that it manages."
        )
        sys.exit(0 if handed.has_all_folders else 1)
    if not any(part.is_new for part in handed.parts.values()):
        print("The members had all of this already, so nothing changes.")
    elif handed.is_live:
        print("Each node settles those days again in its next night.")
    else:
        print(f"Next: wattmesh simulate {shlex.quote(str(folder))} --out RUN")
