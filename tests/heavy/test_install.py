import subprocess
import sys
import tomllib

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.install


def run(*command, cwd=None):
    ended = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=600)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


def test_the_wheel_and_a_git_install_run_the_demo_outside_the_checkout(tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "env")
    pip, wattmesh = (tmp_path / "env/bin/pip", "--quiet"), tmp_path / "env/bin/wattmesh"
    run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    for target in (f"git+{ROOT.as_uri()}", *tmp_path.glob("*.whl")):
        run(*pip, "uninstall", "--yes", "wattmesh")
        assert not wattmesh.exists()
        run(*pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", target)
        assert "Audit passed: 13 ledgers" in run(wattmesh, "demo", cwd=tmp_path)
    assert (tmp_path / "runs/demo-2/report.html").exists()
    assert '"published"' in run(wattmesh, "study", "cooperative", "--json", cwd=tmp_path)


def test_every_dependency_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pinned = {
        line.partition("==")[0].lower().replace("_", "-")
        for line in (ROOT / "constraints.txt").read_text().splitlines()
    }
    wanted = [
        *project["dependencies"],
        *(name for extra in project["optional-dependencies"].values() for name in extra),
    ]
    assert {name.partition(">=")[0].lower() for name in wanted} <= pinned
