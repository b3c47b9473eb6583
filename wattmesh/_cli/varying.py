"""`--vary`, and the tidy table that a grid gives."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from wattmesh_node.runtime.optional_files import is_file, is_folder
from wattmesh_protocol.errors import InputError

if TYPE_CHECKING:
    from rich.table import Table

Vary = Annotated[
    list[str] | None,
    Option(metavar="KEY=A,B", help="A setting, and the values to try. Repeat for a grid."),
]
Rows = Annotated[
    Path | None, Option("--out", metavar="FILE", help="Write a row for each case and member here, as CSV.")
]

_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)


def parse_vary(texts: Sequence[str]) -> dict[str, list[object]]:
    from wattmesh_deploy.community.amendments import toml_text
    from wattmesh_node.settings.section import parse_toml

    vary: dict[str, list[object]] = {}
    for text in texts:
        key, _, listed = (part.strip() for part in text.partition("="))
        if not key or not all(values := [value.strip() for value in _split(listed)]):
            raise InputError(f'--vary is "{text[:80]}". Write a setting and its values: network_fee=0,0.05.')
        if key in vary:
            raise InputError(f"--vary names {key} twice. Give all its values at once.")
        vary[key] = [parse_toml(f"value = {toml_text(key, value)}", "--vary")["value"] for value in values]
    return vary


def _split(text: str) -> Iterator[str]:
    """At the commas that are in no brackets and no quotes."""
    value, depth = "", 0
    for token in _TOKEN.findall(text):
        depth += (token in "[{") - (token in "]}")
        if token == "," and not depth:
            yield value
            value = ""
        else:
            value += token
    yield value


def check_writable(out: Path | None) -> None:
    """Before the runs, which may take hours."""
    if out and (is_folder(out) or not is_folder(out.parent)):
        raise InputError(f"--out is {out}. Name a file, in a folder that exists.")
    if out and is_file(out):
        with out.open("rb") as file:
            header = file.readline(2**16)
        if header and b"street_peak_kw" not in header:
            raise InputError(f"{out}: holds other data, and is not overwritten. Name a new file.")


def rows_text(rows: Sequence[dict[str, Any]]) -> str:
    from wattmesh._results.csv_files import text_cell

    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{round(value, 9) + 0:.15g}"
        if isinstance(value, str):
            return text_cell(value)
        text = "" if value is None else json.dumps(value, ensure_ascii=False)
        return text_cell(text) if isinstance(value, list | dict) else text

    lines = [list(rows[0]), *(row.values() for row in rows)] if rows else []
    return "".join(",".join(map(cell, line)) + "\n" for line in lines)


def write_rows(out: Path, rows: Sequence[dict[str, Any]]) -> None:
    from wattmesh_node.runtime.atomic_files import write_atomically

    write_atomically(out, rows_text(rows).encode())


def print_cases(cases: Sequence[tuple[dict[str, object], dict[str, str]]]) -> None:
    """A line for each case: its settings, and its figures by their headings."""
    from wattmesh._cli.display import table_of
    from wattmesh._cli.terminal import printable
    from wattmesh._results.planning.cases import plain

    headings = list({heading: None for _, figures in cases for heading in figures})
    table = table_of(
        printable(", ".join(cases[0][0])), *(text.replace("Self-", "Self-\n") for text in headings)
    )
    for case, figures in cases:
        settings = printable(", ".join(str(plain(value)) for value in case.values()))
        table.add_row(settings, *(figures.get(heading, "") for heading in headings))
    print_whole(table)


def print_whole(table: "Table") -> None:
    """Wider than the terminal if need be, as it would else break the names."""
    from wattmesh._cli.display import plain_console

    console = plain_console()
    console.width = console.measure(table, options=console.options.update_width(200)).maximum
    console.print(table, "", sep="\n")
