"""The board agent: loads the overlay, and plays the games of one node."""

import json
import logging
import stat
import sys
from argparse import ArgumentParser
from contextlib import closing, suppress
from pathlib import Path

from .driver import BoardError, Driver
from .overlay import load_overlay
from .server import AgentKeys, Server

_KEY_BYTES = 32


def read_keys(path: Path) -> AgentKeys:
    mend = "Copy it from the bundle again."
    try:
        if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            raise BoardError(f"{path}: others can read or change this secret key. Run `chmod 600` on it.")
        content = json.loads(path.read_bytes())
        keys = AgentKeys(*(bytes.fromhex(content[name]) for name in AgentKeys._fields))
    except OSError as error:
        raise BoardError(f"{path}: cannot be read ({error.strerror}). {mend}") from None
    except (ValueError, KeyError, TypeError):
        raise BoardError(f"{path}: holds no keys. {mend}") from None
    if any(len(key) != _KEY_BYTES for key in keys):
        raise BoardError(f"{path}: a key must have 64 hexadecimal digits. {mend}")
    return keys


def main() -> None:
    parser = ArgumentParser(prog="wattmesh_agent", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds agent.key, wattmesh.bit and wattmesh.hwh")
    parser.add_argument("--listen", required=True, metavar="HOST:PORT")
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        keys = read_keys(arguments.folder / "agent.key")
        driver = Driver(load_overlay(arguments.folder.absolute() / "wattmesh.bit"))
        server = Server(arguments.listen, keys, driver.play)
    except BoardError as error:
        print(f"wattmesh_agent: {error}", file=sys.stderr)
        sys.exit(2)
    with closing(server), suppress(KeyboardInterrupt):
        print(f"Listening on {server.address}", flush=True)
        while True:
            server.serve_once()


if __name__ == "__main__":
    main()
