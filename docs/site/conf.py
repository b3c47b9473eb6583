"""How `make docs` builds the manual as a site. Its pages keep their paths, so links work as in a clone."""

from collections.abc import Iterator
from typing import Any

import typer
from docutils.nodes import Node
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from wattmesh import __version__
from wattmesh._cli.main import command_line
from wattmesh_node.runtime.events import EVENTS

project, release, html_title = "wattmesh", __version__, "wattmesh"
root_doc = "docs/site/index"
include_patterns = ["*.md", "docs/*.md", "docs/site/*.md", "**/README.md"]
exclude_patterns = [".*", "fpga", "runs", "tests"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["html_image"]
myst_heading_anchors = 4
autodoc_member_order = "bysource"
default_role = "code"
html_theme = "furo"
html_show_copyright = html_copy_source = False


class CommandHelp(SphinxDirective):
    def run(self) -> list[Node]:
        pages = _help_of(command_line, "wattmesh", None)
        return self.parse_text_to_nodes("\n".join(pages), allow_section_headings=True)


def _help_of(command: Any, name: str, parent: typer.Context | None) -> Iterator[str]:
    context = typer.Context(command, parent, name, terminal_width=88)
    yield f"## {context.command_path}\n\n```text\n{command.get_help(context)}\n```\n"
    for inner_name, inner in sorted(getattr(command, "commands", {}).items()):
        yield from _help_of(inner, inner_name, context)


class LogEvents(SphinxDirective):
    def run(self) -> list[Node]:
        rows = (f"| `{name}` | {event.meaning} | {event.advice} |" for name, event in EVENTS.items())
        return self.parse_text_to_nodes(
            "\n".join(["| Event | Meaning | What to do |", "|---|---|---|", *rows])
        )


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.add_directive("command-help", CommandHelp)
    app.add_directive("log-events", LogEvents)
