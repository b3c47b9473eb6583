"""A community as a Dask worker gets it: with all that its figures depend on, and with no secret."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path

import msgspec

from wattmesh_node.settings.keys import Keys
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.settings.price_sources import PriceFeed, SourcedTariff
from wattmesh_node.settings.weather_source import SourcedForecaster
from wattmesh_orchestrator.accounts.tariffs import Dated, Tariff
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL
from wattmesh_protocol.charter import Charter


def for_scratch_runs(charter: Charter, nodes: Sequence[NodeSettings]) -> tuple[Charter, list[NodeSettings]]:
    """For nodes that `check_covers` has given their prices and weather.

    The roster gets the new keys too, as masks cancel only between members who know each other's.
    """
    keys = {name: Keys.generate() for name in charter.names}
    members = tuple(
        msgspec.structs.replace(member, signing_key=own.signing_key, link_key=own.link_key)
        for member, own in zip(charter.members, keys.values(), strict=True)
    )
    unsigned = msgspec.structs.replace(charter, signed=False, members=members)
    return unsigned, [_self_contained(node, keys[node.name]) for node in nodes]


def _self_contained(node: NodeSettings, keys: Keys) -> NodeSettings:
    site, forecaster, buyer = node.site, node.site.forecaster, node.buyer
    if isinstance(forecaster, SourcedForecaster) and isinstance(forecaster.source, str):
        forecaster = copy(forecaster)
        forecaster.source = Path()
    if buyer.cooperative_tariff:
        buyer = replace(buyer, cooperative_tariff=_without_url(buyer.cooperative_tariff))
    site = replace(
        site,
        import_tariff=_without_url(site.import_tariff),
        export_tariff=_without_url(site.export_tariff),
        forecaster=forecaster,
        corrections=site.corrections.in_memory(),
    )
    node = replace(node, keys=keys, broker=None, board=None, page=None)
    return replace(node, site=site, buyer=buyer, kernel=DEFAULT_KERNEL, log_level="error")


def _without_url(tariff: Tariff) -> Tariff:
    """A feed's URL may hold its API key."""
    if isinstance(tariff, Dated):
        return replace(tariff, tariffs=tuple(map(_without_url, tariff.tariffs)))
    if isinstance(tariff, SourcedTariff) and isinstance(tariff.source, PriceFeed):
        return replace(tariff, source=replace(tariff.source, url=""))
    return tariff
