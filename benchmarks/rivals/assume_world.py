"""ASSUME's simulator: agents with one unit each, and a clearing every 15 minutes, with nothing stored.

Prints the CPU time in seconds of the run alone, without imports and set-up.
"""

import logging
import sys
import time
from datetime import datetime, timedelta

from assume import World
from assume.common.fast_pandas import FastIndex
from assume.common.forecaster import DemandForecaster, PowerplantForecaster
from assume.common.market_objects import MarketConfig, MarketProduct
from dateutil import rrule

START, SLOT = datetime(2017, 4, 3), timedelta(minutes=15)  # noqa: DTZ001 (ASSUME takes no time zone)


def world_of(agents: int, slots: int) -> World:
    end = START + (slots + 1) * SLOT
    index, world = FastIndex(START, end + 2 * SLOT, freq="15min"), World(log_level=logging.ERROR)
    world.setup(start=START, end=end, simulation_id="bench", save_frequency_hours=None)
    openings = rrule.rrule(rrule.MINUTELY, interval=15, dtstart=START, until=end, cache=True)
    world.add_market_operator("operator")
    world.add_market(
        "operator", MarketConfig("EOM", openings, SLOT, "pay_as_clear", [MarketProduct(SLOT, 1, SLOT)])
    )
    for number in range(agents):
        name = f"agent-{number}"
        world.add_unit_operator(name)
        if number % 2:
            terms = {"max_power": 100, "bidding_strategies": {"EOM": "powerplant_energy_naive"}}
            terms |= {"technology": "plant", "additional_cost": 80 + number}
            world.add_unit(name, "power_plant", name, terms, PowerplantForecaster(index))
        else:
            terms = {"max_power": -100, "min_power": 0, "bidding_strategies": {"EOM": "demand_energy_naive"}}
            terms |= {"technology": "demand"}
            world.add_unit(name, "demand", name, terms, DemandForecaster(index, demand=-50))
    return world


def main(agents: int, slots: int) -> None:
    world, began = world_of(agents, slots), time.process_time()
    world.run()
    seconds = time.process_time() - began
    served = world.unit_operators["agent-0"].units["agent-0"].outputs["energy"]
    if (cleared := sum(energy != 0 for energy in served)) != slots:
        sys.exit(f"ASSUME cleared {cleared} slots, not {slots}.")
    print(seconds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
