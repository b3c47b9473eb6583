"""What other commands make of a member's pid file."""

import os
import subprocess
import sys

import pytest

from tests.support import street_folder
from wattmesh._results.running_member import own_page_of
from wattmesh_deploy.remote import service


@pytest.fixture
def home(tmp_path):
    return street_folder(tmp_path / "street", ("home-01", "home-02"), days=3, live=True) / "nodes/home-01"


@pytest.fixture
def node(home):
    """A process that is named as a node is, and ends when its input does."""
    command = [sys.executable, "-c", "print(flush=True); open(0).read()", "wattmesh"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as own:
        own.stdout.readline()
        (home / "pid").write_text(f"{own.pid}\n")
        yield own


def test_service_refuses_a_node_that_was_started_by_hand_and_no_other(cli, home, node, tmp_path, monkeypatch):
    def refuses(*, is_active):
        systemctl.write_text(f"#!/bin/sh\nexit {0 if is_active else 3}\n")
        systemctl.chmod(0o755)
        installed.clear()
        ended = cli("service", home)
        assert bool(installed) == (ended.code == 0)
        return "Stop that one first" in ended.err

    installed, systemctl = [], tmp_path / "systemctl"
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(service, "SYSTEMD", tmp_path)
    monkeypatch.setattr(service.Service, "install", lambda own: installed.append(own))
    assert refuses(is_active=False)
    assert not refuses(is_active=True)
    node.communicate()
    assert not refuses(is_active=False) and installed


def test_view_does_not_send_a_member_to_the_page_of_a_node_that_has_died(home, node):
    with (home / "node.toml").open("a") as settings:
        settings.write("[page]\nport = 7380\n")
    assert own_page_of(home)
    node.communicate()
    assert own_page_of(home) is None


def test_explain_and_statement_do_not_load_the_daemon():
    modules = "wattmesh._results.stories, wattmesh._results.chosen_statements"
    code = f"import sys, {modules}; sys.exit('wattmesh_node.assembly' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
