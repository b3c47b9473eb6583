"""The [retail] table of community.toml."""

from wattmesh_node.settings.section import Section
from wattmesh_protocol import retail_terms
from wattmesh_protocol.defaults import DEFAULTS
from wattmesh_protocol.retail_terms import PoolPrice, RetailTerms
from wattmesh_protocol.units import MAX_PRICE, PRICE_SCALE

_SETTINGS = (
    *("rounds", "loop", "connection_kw", "flattening"),
    *("scenarios", "uncertainty", "zero_cost", "margin", "price"),
)


def read_retail_terms(top: Section) -> RetailTerms:
    section, usual = top.section("retail", _SETTINGS), DEFAULTS.retail
    return RetailTerms(
        rounds=section.whole("rounds", 1, retail_terms.MAX_RETAIL_ROUNDS, usual.rounds),
        loop="paper" if section.choice("loop", retail_terms.LOOPS, usual.loop) == "paper" else "averaged",
        connection_w=section.units(
            "connection_kw", 1000, 0, retail_terms.MAX_CONNECTION_W, usual.connection_w
        ),
        flattening_per_mille=section.units("flattening", 1000, 0, 1000, usual.flattening_per_mille),
        scenarios=section.whole("scenarios", 1, retail_terms.MAX_SCENARIOS, usual.scenarios),
        uncertainty_per_mille=section.units("uncertainty", 1000, 0, 1000, usual.uncertainty_per_mille),
        zero_cost=section.flag("zero_cost", usual.zero_cost),
        margin=section.units("margin", PRICE_SCALE, 0, MAX_PRICE, usual.margin),
        price=_price(section) if "price" in section else usual.price,
    )


def _price(section: Section) -> PoolPrice:
    if not section.is_text("price"):
        return section.price("price")
    return "median" if section.choice("price", ("marginal", "median")) == "median" else "marginal"
