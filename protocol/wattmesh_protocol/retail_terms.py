"""The retail pool's part of the charter."""

from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from wattmesh_protocol.units import MAX_PRICE

LOOPS = ("averaged", "paper")
MAX_RETAIL_ROUNDS = 255
MAX_SCENARIOS = 20
MAX_CONNECTION_W = 10**12

PoolPrice: TypeAlias = Literal["marginal", "median"] | Annotated[int, Meta(ge=-MAX_PRICE, le=MAX_PRICE)]
"""Between the last matched limits, the median of the members' middles, or posted."""


class RetailTerms(Struct, frozen=True, omit_defaults=True):
    rounds: Annotated[int, Meta(ge=1, le=MAX_RETAIL_ROUNDS)] = 40
    loop: Literal["averaged", "paper"] = "averaged"
    connection_w: Annotated[int, Meta(ge=0, le=MAX_CONNECTION_W)] = 0
    """The most that the whole community may draw or feed in. Zero is no limit."""
    flattening_per_mille: Annotated[int, Meta(ge=0, le=1000)] = 20
    """What a mean slot's load adds to the price, as a share of a member's usual import price."""
    scenarios: Annotated[int, Meta(ge=1, le=MAX_SCENARIOS)] = 5
    uncertainty_per_mille: Annotated[int, Meta(ge=0, le=1000)] = 100
    """The standard deviation of generation and of demand about their forecasts."""
    zero_cost: bool = False
    """Whether spare energy is sold for the margin alone, so that a seller may lose by joining."""
    margin: Annotated[int, Meta(ge=0, le=MAX_PRICE)] = 15_000
    """The paper's delta, as a price."""
    private_sums: bool = False
    """Sums are always masked. Settings of format 1 could say so, and their signatures are bound to it."""
    price: PoolPrice = "marginal"

    @property
    def is_posted(self) -> bool:
        """Whether the price is set apart from the limits. The zero-cost rule has its own."""
        return self.price != "marginal" and not self.zero_cost
