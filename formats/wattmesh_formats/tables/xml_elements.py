"""Reads XML that a user brings, element by element."""

import io
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from wattmesh_protocol.errors import InputError


def elements_of(path: Path, text: str) -> Iterator[Element]:
    """Each as it ends, with no namespace in its tag."""
    try:
        for _, element in iterparse(io.StringIO(text.lstrip()), forbid_dtd=True):
            element.tag = element.tag.rpartition("}")[2]
            yield element
    except DefusedXmlException:
        raise InputError(
            f"{path}: declares a DTD or XML entities, which can be a bomb. Export it again, or remove them."
        ) from None
    except ParseError as error:
        raise InputError(f"{path}: is not valid XML: {error}. Export it again.") from None


def fields_of(element: Element) -> dict[str, str]:
    """The text of everything within it, by tag."""
    return {child.tag: (child.text or "").strip() for child in element.iter()}
