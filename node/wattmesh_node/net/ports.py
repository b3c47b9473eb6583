"""Takes a TCP port."""

import socket

from wattmesh_protocol.errors import InputError


def listen(address: str, hint: str = "") -> socket.socket:
    """Takes the port before anything else starts. Port 0 is any free one."""
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        listener = socket.create_server((host.strip("[]"), int(port)), family=family, backlog=1024)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0].lower()
        raise InputError(f"Cannot listen on {address}: {cause}. {hint}".strip()) from None
    listener.setblocking(False)
    return listener
