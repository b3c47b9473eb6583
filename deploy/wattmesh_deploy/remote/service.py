"""The systemd unit of a member's daemon, as `deploy` and `wattmesh service` install it on this host."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from jinja2 import StrictUndefined, Template

from wattmesh_node.runtime.atomic_files import write_atomically, writing
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.runtime.pid_file import PID_FILE, running_pid
from wattmesh_node.settings.named_files import files_named_in
from wattmesh_node.settings.node import backup_in
from wattmesh_protocol.errors import FailureError, InputError

SYSTEMD = Path("/run/systemd/system")
"""Is there while systemd runs."""
UNITS = Path("/etc/systemd/system")
_STATE = Path("/var/lib")
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
"""By ProtectHome and PrivateTmp."""
_START_S = 120


@dataclass(frozen=True, slots=True)
class Service:
    name: str
    user: str
    member: Path
    folder: Path
    """Only root may write there, as root runs its `control` script."""
    compiled: Path

    @classmethod
    def of_member(cls, name: str, member: Path) -> "Service":
        """It runs as the folder's owner, whose own commands then go on working there."""
        return cls(
            name, str(member.stat().st_uid), member.resolve(), _STATE / name, _STATE / name / "compiled"
        )

    @property
    def file(self) -> Path:
        return UNITS / f"{self.name}.service"

    def unit(self) -> str:
        street, backup = self.member.parent.parent, backup_in(self.member)
        links = [path.resolve() for path in self.member.iterdir() if path.is_symlink()]
        # SQLite writes further files beside a database.
        written = _outermost([street, *(path.parent for path in links if path.suffix == ".db")])
        written = _outermost([*written, *([backup.resolve()] if backup else [])])
        # A whole folder, since another program may replace a file in it.
        named = [step.parent for name in files_named_in(self.member) for step in _steps(self.member / name)]
        read = [self.compiled, *_python_places(), *named, *links]
        hidden = [Path(os.path.realpath(root)) for root in _HIDDEN] + list(map(Path, _HIDDEN))
        read = [place for place in read if any(map(place.is_relative_to, hidden))]
        template = Template(_text("wattmesh.service.j2"), undefined=StrictUndefined, trim_blocks=True)
        text: str = template.render(
            unit=self.name,
            user=self.user,
            folder=self.folder,
            compiled=self.compiled,
            python=_quoted(sys.executable),
            member=_quoted(str(self.member).replace("$", "$$")),
            # A disk for backups may be away, and the node must trade all the same.
            written=[_quoted(f"-{place}") for place in written],
            read=[_quoted(f"-{p}") for p in _outermost(read) if not any(map(p.is_relative_to, written))],
        )
        return text + "\n"

    def make_backup_folder(self) -> None:
        """The unit lets the daemon write only into a folder that is there when it starts."""
        if (backup := backup_in(self.member)) and not exists(backup):
            with writing(backup):
                backup.mkdir(mode=0o700)
                owner = self.member.stat()
                with suppress(PermissionError):  # A memory stick knows no owners.
                    os.chown(backup, owner.st_uid, owner.st_gid, follow_symlinks=False)

    def install(self) -> None:
        """Also starts the daemon, or restarts it, and waits until it runs."""
        unit = self.unit()
        self.make_backup_folder()
        os.umask(0o022)
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
        control = f"cd {shlex.quote(str(self.folder))} || exit\n{_text('clock.sh')}\nawait_clock\n"
        write_atomically(self.folder / "control", control.encode(), public=True)
        compiling = sys.executable, "-B", "-P", "-m", f"{__package__}.compile_ahead"
        _run(*compiling, NUMBA_CACHE_DIR=str(self.compiled))
        write_atomically(self.file, unit.encode(), public=True)
        _run("systemctl", "daemon-reload")
        _run("systemctl", "enable", self.name)
        _run("systemctl", "stop", self.name)
        (self.member / PID_FILE).unlink(missing_ok=True)
        _run("systemctl", "start", "--no-block", self.name)
        until = time.monotonic() + _START_S
        while not exists(self.member / PID_FILE):
            if time.monotonic() > until:
                said = _run("journalctl", "--unit", self.name, "--lines", "3", "--output", "cat")
                raise FailureError(f"The service is installed, but its node has not started: {said}")
            time.sleep(0.1)

    def remove(self) -> None:
        if not exists(self.file):
            raise InputError(f"{self.member}: has no service on this host.")
        _run("systemctl", "disable", "--now", self.name)
        self.file.unlink()
        shutil.rmtree(self.folder, ignore_errors=True)
        _run("systemctl", "daemon-reload")

    def is_run_by_hand(self) -> bool:
        """Such a node holds the port and the ledger, so the service could never start."""
        try:
            command = Path(f"/proc/{running_pid(self.member)}/cmdline").read_bytes()
        except OSError:
            return False
        is_active = subprocess.run(["systemctl", "is-active", "--quiet", self.name]).returncode == 0
        return b"wattmesh" in command and not is_active


def _python_places() -> Iterator[Path]:
    # The first entry is where the command was typed, or its own folder.
    for place in (sys.prefix, sys.base_prefix, *sys.path[0 if sys.flags.safe_path else 1 :]):
        yield from _steps(Path(place))
    yield from (step.parent for step in _steps(Path(sys.executable)))


def _steps(path: Path) -> Iterator[Path]:
    """A path, and each that its links lead through."""
    if exists(path):
        yield Path(os.path.normpath(path))
        yield path.resolve()
        if path.is_symlink():
            yield from _steps(path.parent / path.readlink())


def _outermost(places: Iterable[Path]) -> list[Path]:
    distinct = set(places)
    return sorted(place for place in distinct if distinct.isdisjoint(place.parents))


def _quoted(text: str) -> str:
    if not text.isprintable():
        raise InputError(f"{text!r}: cannot stand in a systemd unit. Give that folder a plain name.")
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text).replace("%", "%%") + '"'


def _text(name: str) -> str:
    return (files(__package__) / "ansible" / name).read_text()


def _run(*command: str, **environment: str) -> str:
    ended = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if ended.returncode:
        raise FailureError(f"`{shlex.join(command)}` failed: {ended.stderr.strip()[-400:]}")
    return ended.stdout.strip()


if __name__ == "__main__":
    # The control script of `deploy` asks for the unit so.
    _name, _folder, _member = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    _service = Service(_name, _name, _member.resolve(), _folder, _folder / "venv/compiled")
    try:
        with suppress(FailureError, InputError):  # The daemon must start. Its status then names the fault.
            _service.make_backup_folder()
        print(_service.unit(), end="")
    except (FailureError, InputError) as error:
        sys.exit(str(error))
