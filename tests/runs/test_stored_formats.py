"""Ledgers that an earlier version wrote must still pass the audit, and give the same books.

Never write an archive in stored/ again. A new format gets an archive of its own.
"""

import tarfile
from pathlib import Path

import pytest

from wattmesh._results import write_results


@pytest.mark.parametrize(
    "archive", sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda p: p.name
)
def test_stored_ledgers_open_whole(tmp_path, archive):
    with tarfile.open(archive) as packed:
        stored = {member.name: packed.extractfile(member).read() for member in packed}
    for name, content in stored.items():
        if name.endswith(".db"):
            (tmp_path / name).parent.mkdir(parents=True)
            (tmp_path / name).write_bytes(content)
    verdict = write_results(tmp_path).verdict
    assert verdict.passed and verdict.signatures
    assert all((tmp_path / name).read_bytes() == content for name, content in stored.items())
