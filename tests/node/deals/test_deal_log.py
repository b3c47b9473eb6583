"""The log's figures of a deal, for orders on both sides."""

import numpy as np
import pytest
from structlog.testing import LogCapture

from tests.node.deals.harness import DAY
from tests.node.deals.peers import ASHS, community
from wattmesh_node.deals.deal_log import log_orders, log_outcome
from wattmesh_node.runtime.logs import bound_log
from wattmesh_orchestrator.accounts.positions import Position
from wattmesh_orchestrator.rules import rules_for

CHARTER = community()
ORDERS = np.array([[9, 1, 300_000], [10, 500, 300_000], [11, 0, 1], [12, -200, 80_000]])


def line_of(write):
    write(bound_log(None, "info", [capture := LogCapture()]), "event", CHARTER.day(DAY))
    (line,) = capture.entries
    return line


def test_orders_are_logged_without_the_empty_ones():
    line = line_of(lambda *where: log_orders(*where, ASHS, ORDERS))
    assert (line["slots"], line["energy_wh"], line["sell_limit"]) == (3, 301, ("0.08", "0.08"))


@pytest.mark.parametrize(
    ("stage", "filled_wh", "figures"),
    [
        ("pool", (1, 500, 200), (301, "0.0602", None)),
        ("pool", (1, 400, 150), (251, "0.0502", 150)),
        ("storage", (1, 400, 150), (251, "0.0502", None)),
    ],
)
def test_an_outcome_is_logged_with_what_was_wanted_and_not_filled(stage, filled_wh, figures):
    position = Position(ASHS, rules_for(CHARTER, None)[stage], ORDERS)
    fills = np.array([[row, 0, wh, 200_000] for row, wh in zip((0, 1, 3), filled_wh, strict=True)])
    position.fill(("ash", "birch"), fills, np.zeros((0, 2), int))
    line = line_of(lambda *where: log_outcome(*where, position, "birch"))
    assert (line["energy_wh"], line["amount"], line.get("unfilled_wh")) == figures
    assert ("reason" in line) == ("unfilled_wh" in line)
