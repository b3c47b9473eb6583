"""A Mosquitto on loopback that lasts as long as a rehearsal."""

import hashlib
import os
import secrets
import shutil
import socket
import subprocess
import time
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_protocol.errors import FailureError, InputError

USER, PASSWORD_FILE = "wattmesh", "mqtt.password"

_USERS_FILE, _HASH_ROUNDS = "mosquitto.users", 101
_START_S = 20
_SBIN = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin")
# The shell ends the broker when its stdin closes, so not even SIGKILL leaves a broker behind.
_UNTIL_STDIN_CLOSES = '"$@" & read -r _; kill $!; wait'
_SETTINGS = """\
listener {port} 127.0.0.1
# The homes' readings are not for the machine's other users.
allow_anonymous false
password_file {users}
set_tcp_nodelay true
# On a fast clock, a node that is away for seconds misses hours of readings.
max_queued_messages 100000
"""


def find_mosquitto() -> str:
    # Packages put it in sbin, which a user's PATH may lack.
    if found := shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), *_SBIN])):
        return found
    raise InputError(
        "A rehearsal needs the MQTT broker Mosquitto. Install it, as with `apt install mosquitto`."
    )


@contextmanager
def running_broker(folder: Path) -> Iterator[int]:
    """Gives its port. Its settings, its password and its log are left in the folder."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings, log = folder / "mosquitto.conf", folder / "mosquitto.log"
    _write_password(folder)
    # Started by root, it would change to a user that may not exist.
    text = _SETTINGS.format(port=port, users=_USERS_FILE) + "user root\n" * (os.geteuid() == 0)
    write_atomically(settings, text.encode())
    write_atomically(log, b"")
    command = ["/bin/sh", "-c", _UNTIL_STDIN_CLOSES, "sh", find_mosquitto(), "-c", settings.name]
    with (
        log.open("w") as lines,
        subprocess.Popen(command, cwd=folder, stdin=subprocess.PIPE, stderr=lines, process_group=0),
    ):
        deadline = time.monotonic() + _START_S
        while not _is_listening(port):
            if time.monotonic() > deadline:
                raise FailureError(f"Mosquitto did not start. {log} says why.")
            time.sleep(0.02)
        yield port


def _write_password(folder: Path) -> None:
    """For the clients, and hashed as `mosquitto_passwd` would."""
    password, salt = secrets.token_hex(16).encode(), secrets.token_bytes(12)
    hashed = hashlib.pbkdf2_hmac("sha512", password, salt, _HASH_ROUNDS)
    write_atomically(folder / PASSWORD_FILE, password)
    entry = f"{USER}:$7${_HASH_ROUNDS}${b64encode(salt).decode()}${b64encode(hashed).decode()}\n"
    write_atomically(folder / _USERS_FILE, entry.encode())


def _is_listening(port: int) -> bool:
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
        return True
    return False
