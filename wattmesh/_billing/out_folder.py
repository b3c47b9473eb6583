"""Writes what has been issued for a month into the treasurer's folder, always from the record."""

import re
from collections.abc import Iterable
from datetime import date
from pathlib import Path

from wattmesh._billing.record import Issued, Record
from wattmesh._results.csv_files import text_cell
from wattmesh_formats.tables.text import read_bytes
from wattmesh_node.runtime.atomic_files import sync, write_atomically, writing
from wattmesh_node.runtime.optional_files import exists, paths_in
from wattmesh_node.runtime.private_files import make_folder
from wattmesh_node.settings.community import node_folder
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.units import cents_text, kwh_text

TABLE_FILE = "invoices.csv"
BANK_FILE = re.compile(r"(debits|credits)(-\d+)?\.xml")
_HEADER = "number,member,kind,energy_kwh,net,vat,gross\n"


def member_file(month: date, member: str, suffix: str) -> str:
    return f"{month:%Y-%m}-{node_folder(Path(), member).name}{suffix}"


def table_text(documents: Iterable[Issued]) -> bytes:
    rows = (
        (str(number), text_cell(member), kind, kwh_text(energy_wh), *map(cents_text, (net, vat, net + vat)))
        for number, member, kind, energy_wh, net, vat in documents
    )
    return (_HEADER + "".join(",".join(row) + "\n" for row in rows)).encode()


def other_months_files(out: Path, record: Record, month: date) -> dict[Path, str]:
    """Those whose names do not tell their months. One that this record has not issued is refused."""
    months = {}
    for path in paths_in(out):
        if BANK_FILE.fullmatch(path.name):
            own = record.month_of_file(path.name, read_bytes(path))
        elif path.name == TABLE_FILE:
            first = re.match(rb'\W*number.*\n"?(\d{1,15})\D', content := read_bytes(path))
            own = record.month_of_number(int(first[1])) if first else None
            own = f"{month:%Y-%m}" if content == _HEADER.encode() else own
        else:
            continue
        if own is None:
            raise InputError(
                f"{path}: is not as {record.path} has issued it, and is not overwritten. If it is from an "
                "earlier invoice, put the latest record beside the billing file. Or else name another folder."
            )
        months[path] = own
    return {path: own for path, own in months.items() if own != f"{month:%Y-%m}"}


def write_month(out: Path, record: Record, month: date) -> None:
    # Last month's transfers must not lie beside this month's debits, and go to the bank again.
    for path, own in other_months_files(out, record, month).items():
        make_folder(out / own)
        with writing(out / own):
            path.replace(out / own / path.name)
    names = record.names(month)
    write_files(out, ((name, record.file(month, name)) for name in names))
    write_files(out, [(TABLE_FILE, table_text(record.documents(month)))])


def write_files(out: Path, files: Iterable[tuple[str, bytes]]) -> None:
    make_folder(out)
    written = []
    for name, content in files:
        if not exists(path := out / name) or read_bytes(path) != content:
            write_atomically(path, content, durable=False)
            written.append(path)
    with writing(out):
        sync(*written, out)
