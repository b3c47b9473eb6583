"""The one table of defaults, for `init`, for settings that are left out, and for the Python API.

A stored community.toml may rest on these values. So a change here needs a new format of the settings, and
the old value goes into `wattmesh_node/settings/migration.py`.
"""

from collections.abc import Collection

from msgspec.structs import replace

from wattmesh_protocol.charter import AuctionTerms, Charter
from wattmesh_protocol.group_terms import CooperativeTerms
from wattmesh_protocol.retail_terms import RetailTerms

DEFAULTS = Charter(
    community="",
    run="",
    signed=True,
    seed=0,
    timezone="UTC",
    slot_minutes=60,
    currency="EUR",
    fee=0,
    markets=("auction", "storage", "retail"),
    auction=AuctionTerms(rounds=90, waves=3, neighbours=16, in_proportion=True),
    members=(),
    retail=RetailTerms(price="median"),
    cooperative=CooperativeTerms(shielded=True),
)
"""For the auction's terms, see `default_auction`."""

_NEIGHBOURS_BESIDE_POOL = 8


def default_auction(markets: Collection[str], members: int) -> AuctionTerms:
    """Beside the pool, more waves and neighbours only split the same energy into smaller contracts."""
    terms = DEFAULTS.auction
    if "retail" not in markets:
        return terms
    all_hear_every_call = members <= 1 + terms.neighbours
    return replace(
        terms, waves=1, neighbours=terms.neighbours if all_hear_every_call else _NEIGHBOURS_BESIDE_POOL
    )
