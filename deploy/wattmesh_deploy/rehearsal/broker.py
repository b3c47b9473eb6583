"""A Mosquitto on loopback that lasts as long as a rehearsal."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wattmesh_node.runtime.atomic_files import write_atomically
from wattmesh_protocol.errors import FailureError, InputError

_START_S = 20
_SBIN = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin")
# The shell ends the broker when its stdin closes, so not even SIGKILL leaves a broker behind.
_UNTIL_STDIN_CLOSES = '"$@" & read -r _; kill $!; wait'
_SETTINGS = """\
listener {port} 127.0.0.1
allow_anonymous true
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
    """Gives its port. Its settings and its log are left in the folder."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings, log = folder / "mosquitto.conf", folder / "mosquitto.log"
    # Started by root, it would change to a user that may not exist.
    write_atomically(settings, (_SETTINGS.format(port=port) + "user root\n" * (os.geteuid() == 0)).encode())
    write_atomically(log, b"")
    command = ["/bin/sh", "-c", _UNTIL_STDIN_CLOSES, "sh", find_mosquitto(), "-c", str(settings)]
    with (
        log.open("w") as lines,
        subprocess.Popen(command, stdin=subprocess.PIPE, stderr=lines, process_group=0),
    ):
        deadline = time.monotonic() + _START_S
        while not _is_listening(port):
            if time.monotonic() > deadline:
                raise FailureError(f"Mosquitto did not start. {log} says why.")
            time.sleep(0.02)
        yield port


def _is_listening(port: int) -> bool:
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
        return True
    return False
