"""`logs`."""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import unquote

from typer import Argument, Option

from wattmesh._cli.options import Hosts, Json, SshConfig, existing_folder, parse_choice
from wattmesh_node.runtime.optional_files import is_file, is_folder
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from wattmesh._cli.log_text import LineText
    from wattmesh_deploy.remote.log_copies import LogCopies
    from wattmesh_node.runtime.log_reader import LogLine


def logs(
    folder: Annotated[
        Path,
        Argument(
            metavar="RUN", callback=existing_folder, help="A run's folder, a community's or a member's."
        ),
    ],
    node: Annotated[str | None, Option(metavar="NAME", help="Only this member's lines.")] = None,
    level: Annotated[
        str, Option(metavar="L", help="This level and above: debug, info, warning, error.")
    ] = "debug",
    event: Annotated[str | None, Option(metavar="E", help="Only this event.")] = None,
    deal: Annotated[str | None, Option(metavar="ID", help="One deal, or all whose ids begin so.")] = None,
    at: Annotated[
        str | None, Option(metavar="TIME", help='In or about one slot or day, such as "2027-01-05 13:00".')
    ] = None,
    since: Annotated[
        str | None, Option(metavar="TIME", help="From this local time on the trading clock.")
    ] = None,
    until: Annotated[str | None, Option(metavar="TIME", help="Up to and including this one.")] = None,
    summary: Annotated[
        bool, Option("--summary", help="Count the events, and name the slowest peers.")
    ] = False,
    follow: Annotated[bool, Option("--follow", help="Keep printing new lines.")] = False,
    hosts: Hosts = None,
    ssh_config: SshConfig = None,
    as_json: Json = False,
) -> None:
    """Print the logs of a run, a member or deployed hosts, merged in time order.

    --at picks what was logged in a slot and what concerns it: the deals whose orders span it, and that day's
    plan and bill. For the hour that repeats in autumn, add the offset to a time. A member that hears a call
    and wants none of it logs nothing. `log_level = "debug"` in node.toml adds each slot's trades. Damaged
    lines are skipped and counted. Set NO_COLOR to turn colours off.

    --json prints the lines as they are stored, with times in UTC, and adds `advice` to warnings:

    \b
      time, level, node, event  on every line
      clock                     the time of the traded day, if that is not `time`
      deal                      a deal's id: STAGE/DAY/WAVE/CONVENER
      slot, slots, energy_wh    the first slot, the number of slots and the net
                                energy bought, as ordered or as traded
      span                      the first and last slot of the member's orders
      buy_limit, sell_limit     their limit prices
      amount, prices            what it pays, and its lowest and highest price
      unfilled_wh, reason       what was ordered but not traded, and why
    """
    from wattmesh._cli.log_filters import charter_near, parse_filter
    from wattmesh._cli.log_text import LineText
    from wattmesh_node.runtime.log_reader import log_paths, read_logs

    if summary and follow:
        raise InputError("--summary counts what is there, so it cannot --follow. Leave one out.")
    if ssh_config and not hosts:
        raise InputError("--ssh-config is for --hosts. Add that, or leave it out.")
    only = None if hosts else _own_log(folder, node, follow=follow)
    charter, skipped = charter_near(folder), Counter[Path]()
    wanted = parse_filter(charter, level, event, deal, at=at, since=since, until=until)
    if not charter:
        _note("No ledger or community.toml here gives the time zone, so times are in UTC.")
    with ExitStack() as stack:
        copies = _copied(stack, folder, hosts, node, ssh_config, follow=follow) if hosts else None
        folder, goes_on = (copies.folder, copies.is_running) if copies else (folder, lambda: True)
        names = charter.roster if charter else [path.parent.name for path in log_paths(folder)]
        text = LineText(charter.timezone if charter else "UTC", names, sys.stdout)
        lines = read_logs(folder, wanted, only, follow=follow, skipped=skipped, keep_following=goes_on)
        try:
            if summary:
                is_any = _print_summary(lines, skipped, text, as_json=as_json)
            else:
                is_any = _print_lines(lines, text, as_json=as_json, flush=follow)
        finally:
            if places := [
                f"{count:,} from {path.parent.resolve().name}" for path, count in (+skipped).most_common(5)
            ]:
                _note(f"Skipped {skipped.total():,} unreadable lines: {', '.join(places)}.")
    if not (is_any or as_json):
        _note("No line matches. `--summary` without filters shows what the logs hold, and from when.")
    sys.exit(3 if copies and copies.has_failed else 0)


def _own_log(folder: Path, node: str | None, *, follow: bool) -> Path | None:
    """The log of --node, if that is given."""
    from wattmesh_node.runtime.log_reader import log_paths
    from wattmesh_node.runtime.logs import LOG_FILE
    from wattmesh_node.settings.community import NODE_FILE, node_folder
    from wattmesh_node.settings.section import nearest

    is_members = is_file(folder / LOG_FILE) or is_file(folder / NODE_FILE)
    if not (log_paths(folder) or (follow and (is_members or is_folder(folder / "nodes")))):
        raise InputError(f"{folder}: holds no {LOG_FILE}. Name a run's folder or a member's, or add --hosts.")
    if node is None:
        return None
    members = (
        {folder.resolve().name: folder} if is_members else {p.name: p for p in sorted(folder.glob("nodes/*"))}
    )
    if (own := members.get(node_folder(folder, node).name)) is None:
        raise InputError(f'{folder}: has no member "{node}". {nearest(node, list(map(unquote, members)))}')
    return own / LOG_FILE


def _copied(
    stack: ExitStack, folder: Path, hosts: Path, node: str | None, ssh_config: Path | None, *, follow: bool
) -> "LogCopies":
    from wattmesh_deploy.remote.hosts import hosts_of
    from wattmesh_deploy.remote.log_copies import LogCopies
    from wattmesh_node.settings.community import load_community

    community = load_community(folder)
    listed = hosts_of(community, hosts)
    if node is not None:
        parse_choice("--node", node, [host.member for host in listed])
    copies = stack.enter_context(LogCopies(_note))
    copies.start(
        community, [host for host in listed if node in (None, host.member)], ssh_config, follow=follow
    )
    return copies


def _print_lines(lines: Iterator["LogLine"], text: "LineText", *, as_json: bool, flush: bool) -> bool:
    from wattmesh._cli.log_text import advice_for

    line = None
    for line in lines:
        if as_json and (advice := advice_for(line["event"], line["level"])):
            line["advice"] = advice
        print(json.dumps(line) if as_json else text(line), flush=flush)
    return line is not None


def _print_summary(
    lines: Iterator["LogLine"], skipped: Counter[Path], text: "LineText", *, as_json: bool
) -> bool:
    from wattmesh._cli.log_tables import print_summary
    from wattmesh._results.log_summary import summarise

    summary = summarise(lines)
    if as_json:
        print(json.dumps({**asdict(summary), "skipped": skipped.total()}))
    elif summary.lines:
        print_summary(summary, text)
    return bool(summary.lines)


def _note(text: str) -> None:
    from wattmesh._cli.terminal import printable

    print(printable(text), file=sys.stderr)
