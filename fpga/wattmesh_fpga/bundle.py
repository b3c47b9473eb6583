"""Writes all that a board's owner needs."""

import json
import os
import shutil
from pathlib import Path
from string import Template

from nacl.public import PrivateKey

from wattmesh_fpga import DATA, VERILOG

PORT = 7390
NODE_KEY_FILE = "board.key"
NODE_SETTINGS = f"""\
kernel = "fpga"  # in place of the kernel line that is there

[board]  # at the end of the file
address = "pynq:{PORT}"  # the board's host name or IP address
keys = "{NODE_KEY_FILE}"
"""


def write_bundle(folder: Path) -> None:
    vivado, board, node = (folder / name for name in ("vivado", "board", "node"))
    agent = board / "wattmesh_agent"
    for made in (vivado, agent, node):
        made.mkdir(parents=True)
    for source in (VERILOG, DATA / "build.tcl"):
        shutil.copyfile(source, vivado / source.name)
    for source in (Path(__file__).parent / "agent").glob("*.py"):
        shutil.copyfile(source, agent / source.name)
    for path in (folder / "README.md", board / "wattmesh-agent.service"):
        template = Template((DATA / path.name).read_text())
        path.write_text(template.substitute(port=PORT, node_settings=NODE_SETTINGS))

    # The link has keys of its own, so the board holds nothing that could trade.
    agents, nodes = PrivateKey.generate(), PrivateKey.generate()
    agent_keys = {"secret": bytes(agents).hex(), "node_key": bytes(nodes.public_key).hex()}
    _write_secret(board / "agent.key", json.dumps(agent_keys, indent=2) + "\n")
    _write_secret(
        node / NODE_KEY_FILE,
        "# Whoever reads this file can use the board.\n"
        f'secret = "{bytes(nodes).hex()}"\nboard_key = "{bytes(agents.public_key).hex()}"\n',
    )


def _write_secret(path: Path, text: str) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(text)
