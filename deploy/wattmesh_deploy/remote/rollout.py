"""Drives Ansible over SSH: one play for all hosts, in which a host that fails does not hold up the rest."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from wattmesh_deploy.remote.hosts import Host, unit_name
from wattmesh_deploy.remote.staging import address_on, runs_own_code, stage, write_addresses
from wattmesh_deploy.remote.wheel import pack_wheel, write_zip
from wattmesh_node.explain.statement import finals_in, keep_finals
from wattmesh_node.runtime.atomic_files import atomic_folder
from wattmesh_node.runtime.optional_files import is_file
from wattmesh_node.settings.certificates import write_certificates
from wattmesh_node.settings.community import CommunitySettings, node_folder
from wattmesh_protocol.errors import FailureError, InputError, missing_extra
from wattmesh_protocol.messages import digest

ACTIONS = ("up", "stop", "fetch")

_RECAP = re.compile(r"(host\d+) +: ok=\d+ +changed=(\d+) +unreachable=(\d+) +failed=(\d+)")
_FATAL = re.compile(r"fatal: \[(host\d+)\]: \w+! => (\{.*\})")


@dataclass(frozen=True, slots=True)
class HostResult:
    host: Host
    changes: int
    trouble: str | None


def roll_out(
    community: CommunitySettings,
    hosts: Sequence[Host],
    action: str,
    *,
    out: Path | None = None,
    ssh_config: Path | None = None,
    on_task: Callable[[str], None] = lambda task: None,
) -> list[HostResult]:
    if find_spec("ansible") is None:
        raise missing_extra("Deploying", "deploy")
    if shutil.which("ssh") is None:
        raise InputError("Deploying needs the ssh command. Install an OpenSSH client.")
    if out is None:
        return _run(community, hosts, action, None, ssh_config, on_task)
    with atomic_folder(out) as draft:
        results = _run(community, hosts, action, draft, ssh_config, on_task)
        for failed in (result.host.member for result in results if result.trouble):
            shutil.rmtree(node_folder(draft, failed), ignore_errors=True)  # Its copy may be cut off.
        for name in (result.host.member for result in results if not result.trouble):
            keep_finals(node_folder(draft, name), finals_in(community.node_folder(name), name).values())
        if community.certificates:  # They tell the audit of replaced keys.
            write_certificates(draft, community.certificates)
    return results


def _run(
    community: CommunitySettings,
    hosts: Sequence[Host],
    action: str,
    out: Path | None,
    ssh_config: Path | None,
    on_task: Callable[[str], None],
) -> list[HostResult]:
    with TemporaryDirectory() as scratch:
        work = Path(scratch)
        inventory = {f"host{number}": _variables(community, host, out) for number, host in enumerate(hosts)}
        shared = {"action_wanted": action, "work": scratch}
        if action == "up":
            addresses = {host.member: address_on(host, community) for host in hosts}
            if not any((community.addresses | addresses).values()):
                raise InputError("No member would have an address. At least one needs an open port.")
            packed = cache(lambda whole: pack_wheel(Path(mkdtemp(dir=work)), whole=whole))
            for alias, host in zip(inventory, hosts, strict=True):
                wheel, release = packed(runs_own_code(community, host.member))
                inventory[alias] |= {"wheel": wheel.name, "release": release}
                stage(community, host.member, addresses, work / alias)
                _bundle(work / alias, wheel)
            write_addresses(community, addresses)
        # Marked unsafe, so that Ansible never reads a user's text as a template.
        plain = {
            alias: {k: {"__ansible_unsafe": str(v)} for k, v in own.items()}
            for alias, own in inventory.items()
        }
        (work / "hosts.json").write_text(json.dumps({"all": {"hosts": plain, "vars": shared}}))
        output = _play(work, ssh_config, on_task)
    return _results(dict(zip(inventory, hosts, strict=True)), output)


def _bundle(staged: Path, wheel: Path) -> None:
    """One file for each host, as every copy costs Ansible a second. The same content gives the same bytes."""
    contents = {
        p.relative_to(staged).as_posix(): p.read_bytes() for p in sorted(staged.rglob("*")) if is_file(p)
    }
    settings = repr([item for item in contents.items() if item[0].startswith("settings/")])
    contents |= {"settings.digest": digest(settings.encode()).hex().encode(), wheel.name: wheel.read_bytes()}
    write_zip(staged / "bundle.zip", contents)


def _variables(community: CommunitySettings, host: Host, out: Path | None) -> dict[str, object]:
    variables = {
        "ansible_host": host.name.strip("[]"),
        "ansible_user": host.user,
        "ansible_port": host.port,
        "ansible_python_interpreter": host.options.get("python", "python3"),
        "unit": unit_name(community, host.member),
        "fetch_to": out and node_folder(out.resolve(), host.member),
        **{f"chosen_{key}": value for key, value in host.options.items()},
    }
    return {key: value for key, value in variables.items() if value is not None}


def _play(work: Path, ssh_config: Path | None, on_task: Callable[[str], None]) -> str:
    playbook = files(__package__) / "ansible/site.yml"
    inventory = ["-i", str(work / "hosts.json"), "--forks", "20"]
    command = [sys.executable, "-m", "ansible", "playbook", *inventory, str(playbook)]
    ssh = "-o BatchMode=yes -o ControlMaster=auto -o ControlPersist=15s"
    if ssh_config:
        ssh += f" -F {shlex.quote(str(ssh_config.resolve()))}"
    settings = {
        "NOCOLOR": "1",
        "PIPELINING": "1",
        "STDOUT_CALLBACK": "default",
        "CALLBACK_RESULT_FORMAT": "json",
        "SSH_ARGS": ssh,
    }
    environment = (
        os.environ | {"LC_ALL": "C.UTF-8"} | {f"ANSIBLE_{key}": value for key, value in settings.items()}
    )
    lines = []
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=environment,
    ) as ansible:
        try:
            for line in ansible.stdout or ():
                lines.append(line)
                if task := re.match(r"TASK \[(.*?)\]", line):
                    on_task(task[1])
        except BaseException:
            ansible.terminate()
            raise
    return "".join(lines)


def _results(hosts: dict[str, Host], output: str) -> list[HostResult]:
    recaps = {match[1]: [int(count) for count in match.groups()[1:]] for match in _RECAP.finditer(output)}
    if set(recaps) != set(hosts):
        raise FailureError(f"Ansible did not finish:\n{output[-2000:]}")
    reasons = {alias: json.loads(details) for alias, details in _FATAL.findall(output)}
    results = []
    for alias, host in hosts.items():
        changes, unreachable, failed = recaps[alias]
        details = reasons.get(alias, {})
        reason = " ".join(
            str(details.get("stderr") or details.get("stdout") or details.get("msg") or "").split()
        )[-400:]
        trouble = f"{'unreachable' if unreachable else 'failed'}: {reason}" if unreachable or failed else None
        results.append(HostResult(host, changes, trouble))
    return results
