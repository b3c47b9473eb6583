"""Gathers the commands, and turns each kind of failure into one message and an exit code."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Annotated

import typer

from wattmesh import __version__
from wattmesh._cli import amending, clearing, correcting, fpga, membership, operating, reading, running
from wattmesh._cli.explaining import explain, view
from wattmesh._cli.feeder import feeder
from wattmesh._cli.founding import init
from wattmesh._cli.invoicing import invoice
from wattmesh._cli.logs import logs
from wattmesh._cli.meter import meter
from wattmesh._cli.overview import CommandsByUser
from wattmesh._cli.rehearsing import rehearse
from wattmesh._cli.sharing import compare, keys
from wattmesh._cli.statement import statement
from wattmesh._cli.studying import study
from wattmesh._cli.sweeping import sweep
from wattmesh._cli.whatif import whatif
from wattmesh_deploy.processes.signals import raise_on_sigterm
from wattmesh_protocol.errors import FailureError, InputError, users_input

app = typer.Typer(
    cls=CommandsByUser,
    help="A peer-to-peer energy market. Start with `wattmesh demo`.",
    epilog="`wattmesh COMMAND --help` lists a command's flags.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in (
    *(running.demo, init, meter, running.simulate, running.emulate, rehearse, running.node),
    *(reading.audit, reading.report, logs, sweep, study),
    *(compare, keys, whatif),
    *(explain, view),
    *(operating.deploy, operating.service, operating.status, operating.backup, operating.restore),
    *(membership.invite, membership.join, membership.revoke),
    *(amending.amend, amending.rekey, amending.handover, correcting.correct, statement, invoice),
    *(amending.limit, feeder),
):
    app.command()(_command)
app.add_typer(clearing.app, name="clear")
app.add_typer(fpga.app, name="fpga")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"wattmesh {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


command_line = typer.main.get_command(app)


def main() -> None:
    # Nothing here is large enough for BLAS threads, and a process with threads cannot safely fork.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # On its way out, Python would search all of numba for cycles: a seventh of a one-day simulation.
    atexit.register(gc.freeze)
    raise_on_sigterm(KeyboardInterrupt)
    try:
        if sys.maxsize < 2**32:
            raise InputError("This Python has 32 bits, and 64 are needed. Install a 64-bit system.")
        arguments = sys.argv[1:]
        with users_input():
            command_line(
                arguments if arguments[:1] == ["audit"] else list(_one_file_a_flag(arguments)),
                prog_name="wattmesh",
            )
    except ModuleNotFoundError as error:
        from wattmesh_deploy.remote.wheel import UNUSED_BY_DAEMONS

        if (library := str(error.name).partition(".")[0]) not in UNUSED_BY_DAEMONS:
            raise
        mend = "Run it where wattmesh was installed with `pip install .`"
        print(f"wattmesh: This needs {library}, which `deploy` leaves out on a host. {mend}", file=sys.stderr)
        sys.exit(2)
    except (InputError, FailureError) as error:
        print(f"wattmesh: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 3)


def _one_file_a_flag(arguments: Iterable[str]) -> Iterator[str]:
    """Lets `--meters *.csv` take many files, where Typer wants the flag before each."""
    flag, files = None, 0
    for argument in arguments:
        if argument.startswith("-"):
            flag, files = argument if argument in ("--meters", "--households") else None, 0
        elif flag:
            if files:
                yield flag
            files += 1
        yield argument
