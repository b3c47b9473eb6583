"""Settings for associations and cooperatives: the community's terms, a seller's, and the buyer's."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

from wattmesh_node.settings.section import Section
from wattmesh_node.settings.tariff import read_band, read_tariff
from wattmesh_orchestrator.tariffs import Band, Tariff
from wattmesh_protocol import group_terms as terms
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.group_terms import MILLI, PPM, AssociationTerms, CooperativeTerms
from wattmesh_protocol.units import AMOUNT_SCALE, MAX_PRICE, MAX_WH, PRICE_SCALE, WH_PER_KWH

_MAX_REGIONS = 6


@dataclass(frozen=True, slots=True)
class Seller:
    region: int = 0
    kind: int = 0
    ask: int | None = None
    """Its average total cost. It never asks less than its export price."""
    least_share_ppm: int = 0


@dataclass(frozen=True, slots=True)
class Request:
    band: Band
    """When it holds, and its penalty price."""
    region: int
    power_w: int


@dataclass(frozen=True, slots=True)
class Buyer:
    requests: tuple[Request, ...] = ()
    cooperative_tariff: Tariff | None = None


def read_association_terms(top: Section) -> AssociationTerms:
    section, usual = (
        top.section("association", ("policy", "exponent", "delta", "inside", "regions", "routes")),
        AssociationTerms(),
    )
    regions = section.names("regions", usual.regions, _MAX_REGIONS)
    routes = tuple(
        (
            route.choice("from", regions),
            route.choice("to", regions),
            route.units("availability", PPM, 0, PPM, PPM),
            route.units("overhead", PRICE_SCALE, 0, MAX_PRICE, 0),
        )
        for route in section.sections("routes", ("from", "to", "availability", "overhead"))
    )
    return AssociationTerms(
        policy=section.choice("policy", terms.POLICIES, usual.policy),
        exponent_milli=section.units("exponent", MILLI, 0, terms.MAX_EXPONENT_MILLI, usual.exponent_milli),
        delta_milli=section.units("delta", MILLI, MILLI, terms.MAX_DELTA_MILLI, usual.delta_milli),
        inside=section.choice("inside", terms.INSIDE_SHARES, usual.inside),
        regions=regions,
        routes=routes,
    )


def read_cooperative_terms(top: Section) -> CooperativeTerms:
    record = ("trial_days", "review_days", "return_days", "least_score", "most_residual")
    section, usual = (
        top.section("cooperative", ("alpha", "beta", "upkeep", "kinds", *record)),
        CooperativeTerms(),
    )
    return CooperativeTerms(
        alpha_milli=section.units("alpha", MILLI, 0, terms.MAX_ALPHA_MILLI, usual.alpha_milli),
        beta_milli=section.units("beta", MILLI, 1, terms.MAX_BETA_MILLI, usual.beta_milli),
        upkeep=section.flag("upkeep", usual.upkeep),
        kinds=section.names("kinds", usual.kinds, 100),
        trial_days=section.whole("trial_days", 0, terms.MAX_RECORD_DAYS, usual.trial_days),
        review_days=section.whole("review_days", 1, terms.MAX_RECORD_DAYS, usual.review_days),
        return_days=section.whole("return_days", 1, terms.MAX_RECORD_DAYS, usual.return_days),
        least_score=section.units("least_score", AMOUNT_SCALE, -(10**15), 10**15, usual.least_score),
        most_residual_ppm=section.units("most_residual", PPM, 0, 1000 * PPM, usual.most_residual_ppm),
    )


def read_seller(top: Section, charter: Charter) -> Seller:
    section = top.section("seller", ("region", "kind", "ask", "least_share"))
    regions, kinds = charter.association.regions, charter.cooperative.kinds
    return Seller(
        region=regions.index(section.choice("region", regions, regions[0])),
        kind=kinds.index(section.choice("kind", kinds, kinds[0])),
        ask=section.price("ask") if "ask" in section else None,
        least_share_ppm=section.units("least_share", PPM, 0, PPM, 0),
    )


def read_buyer(top: Section, charter: Charter) -> Buyer:
    section, regions = top.section("buyer", ("requests", "cooperative_tariff")), charter.association.regions
    requests = tuple(
        Request(
            read_band(request, price_key="penalty_price"),
            regions.index(request.choice("region", regions, regions[0])),
            request.units("kw", WH_PER_KWH, 0, MAX_WH),
        )
        for request in section.sections("requests", ("region", "from", "to", "days", "kw", "penalty_price"))
    )
    if "cooperative_tariff" not in section:
        return Buyer(requests)
    return Buyer(requests, read_tariff(section, "cooperative_tariff", ZoneInfo(charter.timezone)))
