"""Asks nodes for their status: all with the operator's key, one with its own, or those of an emulation."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TypeAlias

from msgspec.structs import replace

from wattmesh_deploy.community.emulated import read_contacts
from wattmesh_deploy.community.founder import add_valid, endpoints, operator_secret, own_community
from wattmesh_deploy.community.runs import RUN_FILE
from wattmesh_deploy.processes.open_files import allow_many_open_files
from wattmesh_node.live.clock import LiveClock
from wattmesh_node.net.client import ask_nodes
from wattmesh_node.runtime.optional_files import exists
from wattmesh_node.settings.community import COMMUNITY_FILE, NODE_FILE, load_community
from wattmesh_node.settings.keys import OPERATOR_KEY_FILE
from wattmesh_node.settings.node import load_node
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.messages import AskStatus
from wattmesh_protocol.service import Answer, Status

Statuses: TypeAlias = dict[str, Status | None]
"""None for a member that does not answer."""


def status_client(folder: Path) -> Callable[[float], Statuses]:
    """What asks the members of this folder, and waits so many seconds for them."""
    allow_many_open_files()
    if read_contacts(folder):
        return partial(_ask_emulation, folder)
    is_run = any(exists(run / RUN_FILE) for run in (folder, folder.resolve().parent.parent))
    if is_run and not exists(folder / COMMUNITY_FILE):
        raise InputError(f"{folder}: no daemon is running there. `wattmesh logs` tells how it went.")
    return _CommunityClient(folder).ask


def unwell(statuses: Statuses) -> list[str]:
    """The members that are silent or stalled. Of one that was not asked, its peers' word counts."""
    answers = list(filter(None, statuses.values()))
    unheard = {peer for status in answers for peer in (*status.absent, *status.silent)} - statuses.keys()
    return sorted(unheard | {name for name, status in statuses.items() if not status or status.stalled})


def _ask_emulation(folder: Path, wait_s: float) -> Statuses:
    if not (contacts := read_contacts(folder)):
        return {}
    nodes = {contact.name: (contact.address, contact.link_key) for contact in contacts}
    answers = ask_nodes(contacts[0].secret, nodes, AskStatus(), wait_s)
    # One that has finished meanwhile is not silent.
    return _cross_checked({*answers, *(contact.name for contact in read_contacts(folder))}, answers)


def _cross_checked(asked: Iterable[str], answers: Mapping[str, Answer]) -> Statuses:
    """A node notices a silent peer only when it next needs it. All answers together show it at once."""
    statuses = {
        name: found if isinstance(found := answers.get(name), Status) else None for name in sorted(asked)
    }
    for name, status in statuses.items():
        if status and (lost := {peer for peer in status.present if not statuses.get(peer, True)}):
            present, silent = sorted({*status.present} - lost), sorted({*status.silent} | lost)
            statuses[name] = replace(status, peers=len(present), present=present, silent=silent)
    return statuses


class _CommunityClient:
    def __init__(self, folder: Path) -> None:
        self._only: dict[str, tuple[str, bytes]] | None = None
        if exists(folder / NODE_FILE):
            self._community = community = own_community(folder)
            own = load_node(folder, community, live=True)
            listed = endpoints(community, community.directory()).get(own.name, ("",))[0]
            on_this_host = own.listen.replace("0.0.0.0:", "127.0.0.1:").replace("[::]:", "[::1]:")
            self._secret = own.keys.link_secret
            address = listed if own.address is None else own.address
            self._only = {own.name: (address or on_this_host, own.keys.link_key)}
        else:
            self._community = community = load_community(folder)
            if not (secret := operator_secret(community)):
                raise InputError(f"{folder}: has no {OPERATOR_KEY_FILE}. Name one member's folder instead.")
            self._secret = secret
        self._directory = community.directory()

    def ask(self, wait_s: float) -> Statuses:
        """Members that have joined or moved are learned from the first to answer."""
        nodes = self._nodes()
        if self._only is None:
            for answer in ask_nodes(self._secret, nodes, AskStatus(), wait_s, one_will_do=True).values():
                add_valid(self._directory, answer.certificates)
            nodes = self._nodes()
        answers = ask_nodes(
            self._secret, nodes, AskStatus(), wait_s, through_relays=self._directory.has_relays
        )
        today = LiveClock(self._community.live).today(self._directory.charter)
        gone = set() if self._only else self._directory.gone_on(today)
        return _cross_checked({*answers, *(nodes.keys() - gone)}, answers)

    def _nodes(self) -> dict[str, tuple[str, bytes]]:
        return self._only or endpoints(self._community, self._directory)
