"""The [board] table of node.toml."""

from dataclasses import dataclass, field
from pathlib import Path

from wattmesh_node.settings.community import read_address
from wattmesh_node.settings.keys import check_private
from wattmesh_node.settings.section import Section

REAL_BOARD, SIMULATED_BOARD = BOARD_KERNELS = ("fpga", "fpga-sim")

BUNDLE_HINT = "`wattmesh fpga bundle DIR` says what to write."


@dataclass(frozen=True, slots=True)
class BoardSettings:
    address: str
    board_key: bytes
    secret: bytes = field(repr=False)


def read_board(top: Section) -> BoardSettings | None:
    if "board" not in top:
        if top.text("kernel", "") == REAL_BOARD:
            raise top.error("kernel", f'is "{REAL_BOARD}", but there is no [board] table. {BUNDLE_HINT}')
        return None
    board = top.section("board", ("address", "keys"))
    return board_at(read_address(board, "address"), board.file("keys"))


def board_at(address: str, key_file: Path) -> BoardSettings:
    keys = Section.read(key_file, ("secret", "board_key"))
    check_private(key_file)
    return BoardSettings(address, keys.key("board_key"), keys.key("secret"))
