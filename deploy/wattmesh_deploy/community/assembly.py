"""Puts a community together in memory, with new keys, for a run that needs no folder of settings."""

from collections.abc import Sequence
from typing import Any

import msgspec

from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.settings.selling import Buyer
from wattmesh_protocol.charter import Charter, Member
from wattmesh_protocol.defaults import DEFAULTS, default_auction


def charter_for(nodes: Sequence[NodeSettings], timezone: str, **settings: Any) -> Charter:
    """An unsigned charter with the default settings, but for those given."""
    members = settings.get("members") or tuple(sorted(map(_member, nodes), key=lambda member: member.name))
    usual = {
        "community": "in memory",
        "signed": False,
        "timezone": timezone,
        "slot_minutes": nodes[0].site.readings.slot_s // 60 if nodes else DEFAULTS.slot_minutes,
        "auction": default_auction(settings.get("markets", DEFAULTS.markets), len(members)),
        "members": members,
    }
    return msgspec.structs.replace(DEFAULTS, **usual | settings)


def _member(node: NodeSettings) -> Member:
    household = node.site.household
    return Member(
        name=node.name,
        signing_key=node.keys.signing_key,
        link_key=node.keys.link_key,
        producer=bool(node.site.readings.generation_wh.any() or (household and household.panels)),
        battery=node.site.battery is not None,
        flexible=household is not None,
        buyer=node.buyer != Buyer(),
    )
