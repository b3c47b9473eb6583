"""The inbox leads a node through its timetable, which may change at any step."""

from tests.node.deals.harness import DAY
from tests.node.deals.peers import community
from wattmesh_node.deals.inbox import Inbox
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.progress import Progress
from wattmesh_protocol.messages import Resettlement
from wattmesh_protocol.slots import Period


def test_a_new_timetable_repeats_no_step_and_skips_none_though_they_are_a_second_apart():
    charter, again = community(markets=("retail",)), {DAY: Resettlement(DAY, DAY, DAY, True)}
    calendar, taken = Calendar("ash", charter, Period(DAY, 1), Progress(0)), []
    for _, step in Inbox().follow(calendar, 0):
        taken.append((step.stage, step.wave))
        calendar.adopt(charter, again)
    stages = [
        "metering",
        "pool",
        "closing",
        "reopening+0",
        "undo-retail+0",
        "metering+0",
        "pool+0",
        "closing+0",
    ]
    assert taken == [(stage, wave) for stage in stages for wave in ((1, 2, 3) if "pool" in stage else (1,))]
