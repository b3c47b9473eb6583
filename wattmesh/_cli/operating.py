"""`deploy`, `status`, `backup` and `restore`."""

import json
import os
import shutil
import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wattmesh._cli.options import (
    CommunityFolder,
    Hosts,
    Json,
    NodeFolder,
    SshConfig,
    parse_choice,
    refuse_unused,
    today_in,
)
from wattmesh_node.runtime.optional_files import exists, is_file, is_folder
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
    """Run a community on many hosts over SSH, or write its Compose file.

    `up` uses your SSH keys and known hosts, and writes the hosts' addresses into community.toml. Lines of the
    hosts file that name no member take the remaining members in order. SSH must also reach a host that has no
    open port, for example by ProxyJump in --ssh-config. `fetch` copies ledgers and logs while the nodes run.
    A host that fails is named, the others go ahead, and the exit code is 3.

    A host is refused if its Python has 32 bits or cannot make a venv, or if its clock is over five minutes
    from yours. Under systemd, other users must be able to reach its folder and its Python, so they cannot lie
    under /root. A venv that is broken, or that another Python made, is made anew. Hosts get SciPy, CVXPY and
    Matplotlib only if node.toml names a function of your own.

    Trading begins on live.start, or on the day after the nodes first start. A node that dies is restarted
    after five seconds. Under systemd it runs as a user of its own, with 1 GB of memory.
    """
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
        refuse_unused("with compose", hosts=hosts, ssh_config=ssh_config)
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


def service(
    folder: NodeFolder,
    remove: Annotated[bool, Option("--remove", help="Stop the node, and take its service away.")] = False,
    show: Annotated[bool, Option("--print", help="Only show the unit.")] = False,
) -> None:
    """Have systemd run this member's node from now on, and after each boot. It asks sudo for root.

    The node runs as the owner of the member's folder, and is restarted if it is running. Of /home, /root and
    /tmp, it sees only its own folders, its Python and the folders of the files that node.toml names.

    After a boot, the node starts once `timedatectl` shows that the clock is synchronised. A host on which NTP
    has never worked does not wait. If a host gives up NTP, delete the file clock-set. It lies with the
    compiled code in /var/lib/wattmesh-NAME-ID, or on a deployed host in the host's folder.

    ledger.db may be a symbolic link, for example to another disk. Give that folder to the node's user, and
    run this command again. On a deployed host, add BindPaths=FOLDER under [Service] with `systemctl edit`
    instead.
    """
    from wattmesh_deploy.community.founder import own_community
    from wattmesh_deploy.remote.hosts import unit_name
    from wattmesh_deploy.remote.service import SYSTEMD, Service
    from wattmesh_node.settings.node import load_node, name_in

    community = own_community(folder)
    own = Service.of_member(unit_name(community, name_in(folder)), folder)
    if remove and show:
        raise InputError("--remove and --print are both given. Keep one of them.")
    if not remove and community.live is None:
        raise InputError("Only a live community needs a service. `wattmesh node` replays this one.")
    # Settings may name the member's own code, which is not for root to run.
    if not remove and os.geteuid() == folder.stat().st_uid:
        load_node(folder, community, live=True)
    if show:
        print(own.unit(), end="")
        return
    if not is_folder(SYSTEMD):
        raise InputError(f"No systemd runs here. Have this host start `wattmesh node {folder}` at boot.")
    if not remove and own.is_run_by_hand():
        raise InputError(f"{folder}: its node is running already. Stop that one first, with Ctrl-C.")
    if os.geteuid():
        if not (sudo := shutil.which("sudo")):
            raise InputError("A service needs root, and this host has no sudo. Run this as root.")
        again = [sys.executable, "-B", "-P", "-m", "wattmesh", "service", str(own.member)]
        os.execv(sudo, [sudo, *again, *["--remove"] * remove])
    if remove:
        own.remove()
        print(f"{own.name} is stopped and removed. {folder} stays as it is.")
    else:
        own.install()
        print(f"The node runs as the service {own.name}, and starts with this host.")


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
    """Ask running nodes how they are. Exits 3 if a member is silent or stalled.

    Asking a whole community needs operator.key in its folder. Asked about one member, the command takes that
    node's word on its peers, which can be 15 seconds old. A member that has left is listed only while it
    answers.

    \b
      Column        In --json         Meaning
      Step, Phase   step, phase,      where it is in the timetable
                    stalled
      Lag           lag_s,            how long its step has been due, and whom it
                    waiting_for       waits for
      Last closed   last_closed_day   the last day that has a bill
      Peers         peers, present,   how many answer. A silent peer counts as
                    silent, absent    absent once it has missed a deadline
      In doubt      in_doubt          deals whose outcome has not arrived
      Last reading  last_reading      when its meter last reported
      Balance       balance,          the bills of all closed days, and the slots
                    unmetered_slots   that they leave out
      Version       version           with a digest of the code, if deployed
      (remarks)     troubles, leaves  what is wrong, and its first day away
    """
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


def backup(
    folder: NodeFolder,
    file: Annotated[Path, Argument(metavar="FILE", help="A new file. A .zip gets the whole folder.")],
) -> None:
    """Copy a member's ledger or its whole folder, also while its daemon runs.

    The file's folder must exist, and nothing is overwritten. A .zip also holds community.toml,
    certificates.toml and the community's files that node.toml names. It holds secret.key too, so keep it
    private.
    """
    from wattmesh_node.backups.archive import write_archive
    from wattmesh_node.ledger.backup import back_up
    from wattmesh_node.ledger.store import LEDGER_FILE
    from wattmesh_node.settings.community import community_of

    if file.suffix.lower() != ".zip":
        print(f"Copied and checked {back_up(folder / LEDGER_FILE, file)} entries.")
        return
    community_of(folder)  # Refuses a folder that is no member's.
    write_archive(folder, file)
    print(f"Wrote {file}. It holds the secret key, so keep it to yourself.")


def restore(
    folder: Annotated[Path, Argument(metavar="DIR/nodes/NAME", help="A member's folder, or where it was.")],
    file: Annotated[
        Path | None, Argument(metavar="FILE", help="A backup of the ledger or the folder, if there is one.")
    ] = None,
) -> None:
    """Replace a lost or damaged ledger or folder. The node then asks its partners for the days it lacks.

    Stop the node first. To close those days, it needs the rest of its folder as a .zip backup has it:
    secret.key, node.toml, corrections, meter.csv and meter.db. Files that are still there are left as they
    are.

    The command refuses a clock that lies before the community's founding, or before the backup's last deal.
    If root runs it, the ledger goes to the owner of its folder.
    """
    from wattmesh_node.backups.archive import unpacked
    from wattmesh_node.runtime.optional_files import is_absent
    from wattmesh_node.settings.keys import KEY_FILE

    if file and not is_file(file):
        raise InputError(f"{file}: there is no such file. Check the path.")
    if file and file.suffix.lower() == ".zip":
        with unpacked(file, folder) as ledger:
            _restore_ledger(folder, ledger if exists(ledger) else None)
    elif not is_absent(folder / KEY_FILE):
        _restore_ledger(folder, file)
    else:
        raise InputError(
            f"{folder}: has no {KEY_FILE}. Name a backup of the whole folder, which ends in .zip. "
            "If there is none, ask the founder for `wattmesh invite --again`, and then run `wattmesh join`."
        )


def _restore_ledger(folder: Path, file: Path | None) -> None:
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
