"""`deploy`, `status`, `backup` and `restore`."""

import json
import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wattmesh._cli.options import CommunityFolder, Hosts, Json, NodeFolder, SshConfig, parse_choice, today_in
from wattmesh_protocol.errors import InputError


def deploy(
    folder: CommunityFolder,
    action: Annotated[
        str, Argument(metavar="[up|stop|fetch|compose]", help="`up` installs, upgrades and starts.")
    ] = "up",
    hosts: Hosts = None,
    out: Annotated[Path | None, Option(metavar="FOLDER", help="A new folder, for fetch and compose.")] = None,
    ssh_config: SshConfig = None,
) -> None:
    """Run a community on many hosts over SSH, or write its Compose file."""
    from wattmesh._cli.terminal import printable
    from wattmesh_deploy.community.folders import check_unused
    from wattmesh_deploy.remote.containers import write_compose
    from wattmesh_deploy.remote.hosts import hosts_of
    from wattmesh_deploy.remote.rollout import ACTIONS, roll_out
    from wattmesh_node.settings.community import load_community
    from wattmesh_node.settings.node import load_node

    community, action = load_community(folder), parse_choice("The action", action, (*ACTIONS, "compose"))
    if (out is None) == (action in ("fetch", "compose")):
        raise InputError("fetch and compose need --out, and the other actions take none.")
    if out:
        check_unused(out)
    if out and action == "compose":
        write_compose(community, out)
        print(f"Wrote {out / 'compose.yaml'}. It has not been tried with a Docker engine.")
        return
    if hosts is None:
        raise InputError(
            "--hosts is missing. Name a file with a line such as `home-01 pi@192.0.2.7` for each."
        )
    listed = hosts_of(community, hosts)
    for host in listed if action == "up" else ():
        load_node(community.node_folder(host.member), community, live=community.live is not None)
    reports = roll_out(
        community, listed, action, out=out, ssh_config=ssh_config, on_task=lambda t: print(t, file=sys.stderr)
    )
    done = {"up": "running", "stop": "stopped", "fetch": "fetched"}[action]
    for report in reports:
        state = report.trouble or f"{done}, {'changed' if report.changes else 'no change'}"
        print(printable(f"{report.host.member} on {report.host.name}: {state}"))
    sys.exit(3 if any(report.trouble for report in reports) else 0)


def status(
    folder: Annotated[
        Path, Argument(metavar="DIR|DIR/nodes/NAME", help="A community, a running emulation, or one member.")
    ],
    watch: Annotated[bool, Option("--watch", help="Ask again every two seconds.")] = False,
    wait: Annotated[
        float, Option(metavar="SECONDS", min=0.1, max=3600, help="How long to wait for answers.")
    ] = 3,
    as_json: Json = False,
) -> None:
    """Ask running nodes how they are. Exits 3 if a member is silent or stalled."""
    import msgspec

    from wattmesh._cli.status_table import print_statuses
    from wattmesh_deploy.remote.status import status_client, unwell

    ask = status_client(folder)
    while True:
        statuses = ask(wait)
        if as_json:
            shown = {name: msgspec.structs.asdict(s) if s else None for name, s in statuses.items()}
            for fields in filter(None, shown.values()):
                del fields["certificates"]
            print(json.dumps(shown), flush=True)
        else:
            print_statuses(statuses, clear=watch)
        if not (watch and statuses):
            sys.exit(3 if unwell(statuses) else 0)
        time.sleep(2)


def backup(folder: NodeFolder, file: Annotated[Path, Argument(metavar="FILE", help="A new file.")]) -> None:
    """Copy a member's ledger, also while its daemon runs."""
    from wattmesh_node.ledger.backup import back_up
    from wattmesh_node.ledger.store import LEDGER_FILE

    print(f"Copied and checked {back_up(folder / LEDGER_FILE, file)} entries.")


def restore(
    folder: NodeFolder,
    file: Annotated[Path | None, Argument(metavar="FILE", help="A backup, if there is one.")] = None,
) -> None:
    """Replace a lost or damaged ledger. The node then asks its partners for the days that it lacks."""
    from wattmesh_deploy.community.founder import own_community
    from wattmesh_node.ledger import backup
    from wattmesh_node.settings.node import load_node
    from wattmesh_protocol.signing import Signer

    community = own_community(folder)
    if community.live is None:
        raise InputError(
            "Only a live community can be restored, as its clock tells what may have been signed."
        )
    settings, directory = load_node(folder, community, live=True), community.directory()
    if not (file or community.live.start or directory.roster[settings.name].joins):
        raise InputError(
            "Without a backup, the first day is not known. Set it as start under [live] in community.toml."
        )
    signer = Signer(community.charter, settings.keys.signing_seed)
    first_safe = backup.restore(file, folder, directory, settings.name, signer, today_in(community))
    print(f"Restored. {settings.name} can be started now, and trades again from {first_safe}.")
