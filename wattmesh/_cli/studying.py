"""`study`."""

import json
import sys
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from wattmesh._cli.options import Dask, Json, new_folder, parse_choice
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from wattmesh._studies.study import Figure, Study

_STUDIES = ("auction", "storage", "retail", "association", "cooperative", "honesty")


def study(
    name: Annotated[str, Argument(metavar="|".join(_STUDIES))],
    full: Annotated[bool, Option("--full", help="Run all of it, not a sample of about two minutes.")] = False,
    seed: Annotated[int, Option(metavar="S", min=0, help="Decides what is generated.")] = 0,
    out: Annotated[Path | None, Option(metavar="DIR", help="A new folder for the charts.")] = None,
    wind: Annotated[
        Path | None, Option(metavar="FILE", help="Wind speeds for the cooperative study.")
    ] = None,
    dask: Dask = None,
    as_json: Json = False,
) -> None:
    """Reproduce a paper's figures beside the published ones, or measure what lying gains."""
    from wattmesh._cli.display import progress_in_shares
    from wattmesh._studies.charts import draw
    from wattmesh._studies.study import Chart, Figure, StudyOptions
    from wattmesh_deploy.community.folders import check_unused
    from wattmesh_node.runtime.atomic_files import atomic_folder

    module = import_module(f"wattmesh._studies.{parse_choice('The study', name, _STUDIES)}")
    if wind and name != "cooperative":
        raise InputError("--wind is for the cooperative study alone. Leave it out.")
    out = out or new_folder(f"study-{name}")
    check_unused(out)
    with progress_in_shares("Studying") as show:
        result = module.run(StudyOptions(full, seed, wind, show, dask))
    figures = [found for found in result.findings if isinstance(found, Figure)]
    if as_json:
        print(json.dumps({"figures": list(map(asdict, figures)), "assumptions": result.assumptions}))
    else:
        _print_study(result, figures)
    with atomic_folder(out) as draft:
        drawn = [draw(chart, draft).name for chart in result.findings if isinstance(chart, Chart)]
    print(f"Drew {', '.join(drawn)} in {out}.", file=sys.stderr if as_json else sys.stdout)


def _print_study(result: "Study", figures: "list[Figure]") -> None:
    from wattmesh._cli.display import plain_console, table_of

    console, table = plain_console(), table_of("Figure", "Published", "Measured", "Note")
    notes = list(dict.fromkeys(figure.note for figure in figures if figure.note))
    for figure in figures:
        note = str(notes.index(figure.note) + 1) if figure.note else ""
        table.add_row(figure.name, _number(figure.published), _number(figure.measured), note)
    console.print(f"{result.title}\n", table, "", sep="\n")
    for number, note in enumerate(notes, start=1):
        console.print(f"{number}. {note}")
    console.print("\nAssumptions", *(f"- {assumption}" for assumption in result.assumptions), "", sep="\n")


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
