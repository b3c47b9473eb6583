"""Packs the running wattmesh as a wheel, so that hosts get this very code, wherever it was installed from."""

import base64
import hashlib
import re
import zipfile
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from wattmesh_node.runtime.optional_files import is_file

_PACKAGES = (
    "wattmesh",
    *(f"wattmesh_{part}" for part in ("protocol", "orchestrator", "formats", "fpga", "node", "deploy")),
)
UNUSED_BY_DAEMONS = ("cvxpy", "matplotlib", "scipy")
"""Only studies, comparisons and invoices need these. With what they bring, they are most of an install."""


def pack_wheel(folder: Path, *, whole: bool = False) -> tuple[Path, str]:
    """The wheel, and a digest that is the same for the same code. Unless `whole`, it serves a daemon."""
    installed = metadata.distribution("wattmesh")
    info = f"wattmesh-{installed.version}.dist-info"
    contents = {
        f"{info}/{name}": (installed.read_text(name) or "").encode()
        for name in ("METADATA", "entry_points.txt")
    }
    if not whole:
        unused = rf"(?m)^Requires-Dist: ({'|'.join(UNUSED_BY_DAEMONS)})(?![\w.-]).*\n"
        contents[f"{info}/METADATA"] = re.sub(unused.encode(), b"", contents[f"{info}/METADATA"])
    contents[f"{info}/WHEEL"] = (
        b"Wheel-Version: 1.0\nGenerator: wattmesh\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    )
    for spec in filter(None, map(find_spec, _PACKAGES)):
        root = Path(spec.origin or "").parent
        for path in sorted(root.rglob("*")):
            if is_file(path) and "__pycache__" not in path.parts:
                contents[path.relative_to(root.parent).as_posix()] = path.read_bytes()
    record = "".join(
        f"{name},sha256={_digest(content)},{len(content)}\n" for name, content in contents.items()
    )
    contents[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()
    wheel = folder / f"wattmesh-{installed.version}-py3-none-any.whl"
    write_zip(wheel, contents)
    return wheel, hashlib.sha256(record.encode()).hexdigest()[:16]


def write_zip(path: Path, contents: dict[str, bytes]) -> None:
    """With no times in it."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def _digest(content: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
