"""Fills in the HTML pages. Jinja escapes every name."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from wattmesh_protocol.units import cents, cents_text, kwh_text, money_text


@cache
def templates() -> Environment:
    """A template is named by its path within the package."""
    pages = Environment(
        loader=PackageLoader("wattmesh", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {"money": money_text, "kwh": kwh_text, "cents": cents_text, "in_cents": cents}
    return pages
