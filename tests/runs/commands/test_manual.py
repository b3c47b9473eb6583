"""The manual's links lead somewhere, and it and `--help` name the commands and flags that there are."""

import re

import pytest

from tests.support import ROOT
from wattmesh._cli.main import command_line
from wattmesh._cli.overview import COMMANDS_BY_USER

PAGES = [ROOT / "README.md", ROOT / "protocol/README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = command_line.commands


def prose_of(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def flags_of(command):
    inner = (flag for each in getattr(command, "commands", {}).values() for flag in flags_of(each))
    return {"--help", *inner, *(flag for part in command.params for flag in part.opts)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_commands_and_flags_exist(page):
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"\s]+)', prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors_of(target)), link
    text = page.read_text().replace("\\\n", "")
    in_blocks = "".join(re.findall(r"(?s)```(?:sh|console)\n(.*?)```", text))
    for line in (
        *re.findall(r"`wattmesh ([a-z][^`]*)`", text),
        *re.findall(r"wattmesh ([a-z].*)", in_blocks),
    ):
        name = line.split()[0]
        assert name in COMMANDS and set(re.findall(r"--[a-z-]+", line)) <= flags_of(COMMANDS[name]), line


def test_the_readme_lists_every_page():
    manual = (ROOT / "README.md").read_text().partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in manual] == []


def test_help_lists_each_command_once_and_in_one_line(cli):
    out = cli("--help").out
    assert sorted(name for group in COMMANDS_BY_USER.values() for name in group) == sorted(COMMANDS)
    for heading, summaries in COMMANDS_BY_USER.items():
        assert heading in out and (ROOT / re.search(r"\((.*)\)", heading)[1]).exists()
        assert all(f"  {name:<9}  {summary}\n" in out for name, summary in summaries.items())
