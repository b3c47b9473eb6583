"""`rehearse`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from wattmesh._cli.options import CommunityFolder, Days, Out, Seed, Start, parse_choice
from wattmesh._cli.reading import finish
from wattmesh._cli.running import open_from_folder
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from wattmesh._results.totals import Totals
    from wattmesh_deploy.community.runs import Run

# Any faster, and a day's last reading could not be waited for within the latest metering gate.
_MAX_SPEED = 7200


def rehearse(
    folder: CommunityFolder,
    out: Out,
    start: Start = None,
    days: Days = None,
    seed: Seed = None,
    speed: Annotated[
        int, Option(metavar="X", min=1, max=_MAX_SPEED, help="How many times faster than real time.")
    ] = 1440,
    disobedient: Annotated[
        list[str] | None, Option(metavar="NAME", help="This member's battery ignores its set-points.")
    ] = None,
    missing_battery: Annotated[
        list[str] | None, Option(metavar="NAME", help="This member declares a battery, and has none.")
    ] = None,
) -> None:
    """Run a community live on a fast clock, with real daemons, a real broker and emulated homes.

    --speed may be from 1 to 7,200. Above 166, batteries are steered less often than every five seconds of the
    street's time, which costs some of their gain. The clock waits for a process that is late, so a busy
    machine only makes the rehearsal longer. Ctrl-C ends all processes, and a rehearsal cannot be resumed.

    To try other faults, signal the process in RUN/nodes/NAME/pid. SIGSTOP cuts a node off until SIGCONT. A
    node that is killed is started again after three hours of the street's time.

    The last table gives the neighbours' total bills, less the value of the charge left in their batteries. It
    compares steered batteries with the same days run again with no set-points and no storage market.

    A rehearsal differs from the real community. It uses the first day's shared settings, with no later
    amendments or corrections. It leaves out [household], reads prices and weather only once, and forecasts
    from the past. The homes' swings in power are assumed, not measured, and replace the meter file's two
    registers.

    Each home keeps a row for each minute in RUN/nodes/NAME/home.csv: slot_start, minute, grid_wh (positive
    for import), battery_wh (positive for discharging), charge_wh, steered_s (the time under a set-point),
    import_wh and export_wh. The broker's port is in RUN/mosquitto.conf, and the user wattmesh gets in with
    the password in RUN/mqtt.password.
    """
    from wattmesh._cli.display import progress
    from wattmesh_deploy.rehearsal import street
    from wattmesh_deploy.rehearsal.broker import find_mosquitto
    from wattmesh_deploy.rehearsal.live_copy import live_copy

    find_mosquitto()
    faulty = {"--disobedient": disobedient or [], "--missing-battery": missing_battery or []}
    _check_owners(folder, faulty)
    opened = open_from_folder(folder, out, start, days, seed, resume=False)
    run, conditions = live_copy(opened, speed), [f"The homes are emulated, at {speed:,} times real speed."]
    if any(node.site.household for node in opened.nodes):
        conditions.append("Their [household] appliances are left out.")
    print(f"A day takes {86400 / speed:,.0f} seconds, or more on a busy machine.")
    print("Ctrl-C ends the rehearsal.", flush=True)
    with progress("Rehearsing", run.member_days) as on_progress:
        restarts = street.rehearse(run, speed, disobedient or (), missing_battery or (), on_progress)
    if restarts:
        print(f"Daemons that died and were started again: {restarts}.")
    totals = finish(out, conditions=conditions)
    if any(node.site.battery for node in run.nodes):
        _print_gains(run, totals, speed, has_faults=any(faulty.values()))


def _check_owners(folder: Path, named: dict[str, list[str]]) -> None:
    from wattmesh_node.settings.community import load_community

    eras = load_community(folder).charter_for_runs().eras
    owners = sorted({member.name for era in eras for member in era.members if member.battery})
    for flag, names in named.items():
        if names and not owners:
            raise InputError(f"{flag} needs a member with a battery, and {folder} has none.")
        for name in names:
            parse_choice(flag, name, owners)


def _print_gains(run: "Run", totals: "Totals", speed: int, *, has_faults: bool) -> None:
    from wattmesh._cli.display import plain_console, table_of
    from wattmesh._results.cluster_gain import rehearsed_costs, simulated_costs
    from wattmesh_protocol.units import cents, money_text

    rehearsed, simulated = rehearsed_costs(run, totals, speed), simulated_costs(run)
    print(f"\nThe street's bills in {totals.currency}, less the charge left in its batteries:")
    table = table_of("", "Each battery serves its home", "Steered", "Gain")
    for name, costs in (("Rehearsed", rehearsed), ("Simulated", simulated)):
        table.add_row(name, *map(money_text, (*costs, costs.gain)))
    plain_console().print(table)
    if has_faults:
        print("Only the rehearsed, steered figure has the faulty batteries in it.")
    elif cents(simulated.gain) > 0:
        print(f"The clusters gained {rehearsed.gain / simulated.gain:.1%} of what `simulate` says.")
