"""Reads a community.toml of an earlier format as the same charter, to which its signatures are bound."""

from msgspec.structs import replace

from wattmesh_node.settings.section import Section
from wattmesh_protocol.charter import Charter, canonical

RETIRED = {
    "storage.measured": "A live battery is always billed by measurement.",
    "retail.private_sums": "Sums are always masked.",
}

_LEFT_OUT_IN_FORMAT_1 = {
    "auction.waves": 3,
    "auction.neighbours": 16,
    "auction.in_proportion": False,
    "retail.price": "marginal",
    "cooperative.shielded": False,
}


def migrated(written: Section) -> Section:
    """The same choices, in today's format."""
    if written.format == 1:
        left_out = {key: value for key, value in _LEFT_OUT_IN_FORMAT_1.items() if written.given(key) is None}
        return written.changed(left_out | dict.fromkeys(RETIRED))
    for key, reason in RETIRED.items():
        if written.given(key) is not None:
            raise written.error(key, f"is no longer a setting. {reason} Remove it.")
    return written


def as_signed(charter: Charter, written: Section) -> Charter:
    """Format 1 also signed the retired settings, and some defaults only if the file spelled them out."""
    if written.format > 1:
        return canonical(charter)
    retail = replace(charter.retail, private_sums=written.given("retail.private_sums") is True)
    return replace(charter, retail=retail, measured=written.given("storage.measured") is True)
