"""What `status` prints for people."""

from wattmesh._cli.display import plain_console, table_of
from wattmesh._cli.terminal import printable
from wattmesh_deploy.remote.status import Statuses, unwell
from wattmesh_protocol.service import Status
from wattmesh_protocol.units import parse_decimal

_HEADINGS = (
    "Step",
    "Phase",
    "Lag",
    "Last closed",
    "Peers",
    "In doubt",
    "Last reading (UTC)",
    "Balance",
    "Version",
)


def print_statuses(statuses: Statuses, *, clear: bool) -> None:
    console, table = plain_console(), table_of("Member", *_HEADINGS)
    if not statuses:
        console.print("The run has ended.")
        return
    remarks = []
    for name, status in statuses.items():
        table.add_row(name, *map(printable, _cells(status) if status else ["no answer"]))
        remarks += [f"{name}: {remark}" for remark in _remarks(status)] if status else []
    if names := unwell(statuses):
        remarks.append(
            f"Silent or stalled: {', '.join(names)}. "
            "Check that their daemons run, with this version of wattmesh, and read `wattmesh logs`."
        )
    if clear:
        console.clear()
    console.width = 1000  # A table that is squeezed loses digits.
    console.print(table, *map(printable, remarks), sep="\n")


def _cells(status: Status) -> list[str]:
    return [
        status.step,
        "stalled" if status.stalled else status.phase,
        _duration(status.lag_s),
        status.last_closed_day or "none",
        f"{status.peers}/{status.peers + len(status.absent) + len(status.silent)}",
        str(len(status.in_doubt)),
        (status.last_reading or "none")[:16].replace("T", " "),
        f"{parse_decimal(status.balance):.2f}",
        status.version,
    ]


def _remarks(status: Status) -> list[str]:
    lags = status.lag_s >= 1
    # The deals of a step that is on time are only under way.
    overdue = [deal for deal in status.in_doubt if lags or not deal.startswith(f"{status.step}/")]
    listed = {
        "waits for": status.waiting_for if lags else [],
        "silent": status.silent,
        "absent": status.absent,
        "clock off": status.clocks_off,
        "in doubt": overdue[:5],
    }
    remarks = [f"{what}: {', '.join(items)}" for what, items in listed.items() if items]
    if status.leaves:
        remarks.append(f"its first day away is {status.leaves}")
    if slots := status.unmetered_slots:
        remarks.append(
            f"incomplete balance: slots with no reading: {slots:,}. `wattmesh correct` fills them."
        )
    return remarks + [f"trouble: {trouble}" for trouble in status.troubles]


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"
