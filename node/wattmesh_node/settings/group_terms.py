"""The [association] and [cooperative] tables of community.toml."""

from wattmesh_node.settings.section import Section
from wattmesh_protocol import group_terms as terms
from wattmesh_protocol.defaults import DEFAULTS
from wattmesh_protocol.group_terms import AssociationTerms, CooperativeTerms
from wattmesh_protocol.units import AMOUNT_SCALE, MAX_PRICE, MILLI, PPM, PRICE_SCALE

_MAX_REGIONS = 6


def read_association_terms(top: Section) -> AssociationTerms:
    section = top.section("association", ("policy", "exponent", "delta", "inside", "regions", "routes"))
    usual = DEFAULTS.association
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
    section = top.section("cooperative", ("alpha", "beta", "upkeep", "shielded", "kinds", *record))
    usual = DEFAULTS.cooperative
    return CooperativeTerms(
        alpha_milli=section.units("alpha", MILLI, 0, terms.MAX_ALPHA_MILLI, usual.alpha_milli),
        beta_milli=section.units("beta", MILLI, 1, terms.MAX_BETA_MILLI, usual.beta_milli),
        upkeep=section.flag("upkeep", usual.upkeep),
        shielded=section.flag("shielded", usual.shielded),
        kinds=section.names("kinds", usual.kinds, 100),
        trial_days=section.whole("trial_days", 0, terms.MAX_RECORD_DAYS, usual.trial_days),
        review_days=section.whole("review_days", 1, terms.MAX_RECORD_DAYS, usual.review_days),
        return_days=section.whole("return_days", 1, terms.MAX_RECORD_DAYS, usual.return_days),
        least_score=section.units("least_score", AMOUNT_SCALE, -(10**15), 10**15, usual.least_score),
        most_residual_ppm=section.units("most_residual", PPM, 0, 1000 * PPM, usual.most_residual_ppm),
    )
