"""`fpga check` and `fpga bundle`."""

import json
import sys
from contextlib import closing
from pathlib import Path
from textwrap import indent
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from wattmesh._cli.options import Json
from wattmesh_protocol.errors import FailureError, InputError

if TYPE_CHECKING:
    from wattmesh_node.settings.board import BoardSettings

app = Typer(help="Play auctions on an FPGA board.", no_args_is_help=True, rich_markup_mode=None)

_MISMATCHES_SHOWN = 10


@app.command()
def check(
    games: Annotated[int, Option(metavar="N", min=1, max=10**7, help="How many games.")] = 1000,
    seed: Annotated[int, Option(metavar="S", min=0, help="Decides the games.")] = 0,
    board: Annotated[
        str | None, Option(metavar="HOST:PORT", help="A board's agent. [default: a simulated board]")
    ] = None,
    keys: Annotated[Path | None, Option(metavar="FILE", help="The bundle's node/board.key.")] = None,
    as_json: Json = False,
) -> None:
    """Play generated games on a board, against the software kernel."""
    from wattmesh._cli.display import progress
    from wattmesh_fpga import check as checking
    from wattmesh_fpga.agent.driver import BoardError
    from wattmesh_node.kernels.boards import board_opener
    from wattmesh_node.settings.board import REAL_BOARD, SIMULATED_BOARD
    from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, load_kernel

    settings = _board_settings(board, keys)
    open_board = board_opener(REAL_BOARD if settings else SIMULATED_BOARD, settings)
    software = load_kernel(DEFAULT_KERNEL)
    with closing(open_board()) as opened, progress("Playing", games) as on_progress:
        try:
            checked = checking.check(opened, software, games, seed, on_progress)
        except BoardError as error:
            raise FailureError(f"The board failed: {error}.") from None

    mismatches, cycles = len(checked.mismatched), checked.largest_game_cycles
    if as_json:
        print(json.dumps({"games": games, "mismatches": mismatches, "largest_game_cycles": cycles}))
    else:
        where = f"the board at {board}" if board else "a simulated board"
        print(f"Games played on {where}: {games:,}. Mismatches with {DEFAULT_KERNEL}: {mismatches:,}.")
        if mismatches:
            print(f"The first that differ: {', '.join(map(str, checked.mismatched[:_MISMATCHES_SHOWN]))}.")
        print(f"The largest game took {cycles:,} cycles, without bus transfers.")
    if mismatches:
        sys.exit(1)


@app.command()
def bundle(folder: Annotated[Path, Argument(metavar="DIR", help="A new folder for the bundle.")]) -> None:
    """Write the Verilog, Vivado script, agent, keys and unit file for one board."""
    from wattmesh_deploy.community.folders import check_unused
    from wattmesh_fpga.bundle import NODE_KEY_FILE, NODE_SETTINGS, write_bundle
    from wattmesh_node.runtime.atomic_files import atomic_folder

    check_unused(folder)
    with atomic_folder(folder) as draft:
        write_bundle(draft)
    print(f"Wrote {folder}. {folder / 'README.md'} tells how to build the bitstream and start the agent.")
    print("The Vivado script and the bitstream are untried on hardware.")
    print(f"Copy {folder / 'node' / NODE_KEY_FILE} to the member's folder, and put this in its node.toml:\n")
    print(indent(NODE_SETTINGS, "    "), end="")


def _board_settings(address: str | None, keys: Path | None) -> "BoardSettings | None":
    from wattmesh_node.settings.board import board_at
    from wattmesh_node.settings.community import read_address
    from wattmesh_node.settings.section import Section

    if address is None and keys is None:
        return None
    if address is None or keys is None:
        raise InputError("--board and --keys go together. Give both, or neither for a simulated board.")
    flag = Section(Path("--board"), "", {"address": address}, ["address"])
    return board_at(read_address(flag, "address"), keys)
