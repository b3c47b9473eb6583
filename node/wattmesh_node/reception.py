"""Answers visitors: it takes in certificates, and tells the operator how the node is."""

from collections.abc import Callable

from wattmesh_node.deals.seat import Seat
from wattmesh_node.live.meter import LiveMeter
from wattmesh_node.membership import Membership
from wattmesh_protocol.errors import PeerError
from wattmesh_protocol.messages import AskStatus, Certificates, Message
from wattmesh_protocol.service import Status, encode_answer
from wattmesh_protocol.slots import instant_text
from wattmesh_protocol.units import amount_text

GUEST, OPERATOR = "(guest)", "(operator)"


class Reception:
    def __init__(self, seat: Seat, membership: Membership, live: LiveMeter | None) -> None:
        self._seat = seat
        self._membership = membership
        self._live = live
        self.troubles: Callable[[], list[str]] = list

    def answer(self, visitor: str, message: Message) -> bytes:
        if isinstance(message, Certificates):
            return encode_answer(self._membership.serve(message.certificates))
        if isinstance(message, AskStatus) and visitor == OPERATOR:
            return encode_answer(self.status())
        raise PeerError("a visitor may not send that")

    def status(self) -> Status:
        seat, live = self._seat, self._live
        metered = [day for day, record in seat.journal.open_days.items() if record.meter]
        metered += [seat.journal.last_closed[0]] if seat.journal.last_closed else []
        last_reading = (
            live.last_reading if live else max((seat.charter.day(day).end for day in metered), default=None)
        )
        known = [peer for peer in seat.peers.last_heard if peer not in seat.peers.shut_out]
        absent = sorted(peer for peer in seat.peers.absent if peer not in seat.peers.shut_out)
        return Status(
            name=seat.name,
            step=str(seat.step or ""),
            phase=seat.phase.name.lower() if seat.step else "waiting",
            members=len(seat.charter.members) - len(seat.peers.shut_out),
            peers=len(set(known) - set(absent)),
            absent=absent,
            clocks_off=sorted(seat.peers.clocks_off),
            in_doubt=[str(deal) for deal in seat.journal.in_doubt()],
            last_reading=instant_text(int(last_reading)) if last_reading else None,
            balance=amount_text(seat.journal.billed),
            certificates=seat.journal.directory.certificates,
            troubles=self.troubles() + ["no peer answers"] * bool(absent and set(known) <= set(absent)),
        )
