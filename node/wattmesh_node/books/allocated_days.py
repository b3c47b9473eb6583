"""What a member's days owe each other where the network operator allocates the energy."""

from datetime import date, timedelta

import numpy as np

from wattmesh_node.ledger.day import DayRecord
from wattmesh_node.ledger.open_days import OpenDays
from wattmesh_orchestrator.retail.allocation import allocation_among, carried_in, carried_out, is_allocated
from wattmesh_protocol.charter import Charter
from wattmesh_protocol.markets import POOL
from wattmesh_protocol.sharing import ALLOCATED
from wattmesh_protocol.units import Ints


def carried_mwh(journal: OpenDays, day: date) -> Ints:
    """What the member has rounded off in the month's days before this one."""
    return carried_out(journal.history(POOL, [day - timedelta(1)] * (day.day > 1)))


def carries_otherwise(journal: OpenDays, day: date) -> bool:
    """Whether the day before has been settled again, and now ends with another remainder."""
    if journal.charter_on(day).sharing not in ALLOCATED:
        return False
    booked = allocation_among(journal.latest(day).last_in(POOL))
    return bool(booked and not np.array_equal(carried_in(booked[0].orders), carried_mwh(journal, day)))


def may_be_left_out(journal: OpenDays, day: date) -> bool:
    """As `is_left_out`, without reading yesterday's entries."""
    return journal.charter_on(day).sharing in ALLOCATED and not is_allocated(journal.history(POOL, [day]))


def is_left_out(record: DayRecord, charter: Charter) -> bool:
    """The operator counts a member's energy whether or not its node was there, so the totals must too."""
    if charter.sharing not in ALLOCATED or charter.roster[record.owner].buyer or not record.meter:
        return False
    has_energy = np.any(record.meter.sides_wh(record.meter.alone[0])) and not record.lacks_share
    return bool(has_energy) and not is_allocated(record.last_in(POOL))
