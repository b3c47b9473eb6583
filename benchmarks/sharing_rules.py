"""The closed-form sharing rules on a year of 100 members in 15-minute slots, beside `simulate`."""

from collections.abc import Iterator
from pathlib import Path
from zoneinfo import ZoneInfo

from benchmarks.communities import SLOTS_A_DAY, START, founded, unsigned_run
from benchmarks.measures import Figure, best_of, timed
from wattmesh import Community
from wattmesh._demo.street import TERMS, street_meters
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_formats.meters.meter_file import in_slots
from wattmesh_orchestrator.sharing.named import SHARING_RULES

MEMBERS, SIMULATED_DAYS = 100, 3
CLOSED_FORM = [rule for rule in SHARING_RULES if rule != "shapley"]


def figures() -> Iterator[Figure]:
    def simulated_day() -> float:
        with unsigned_run(folder, SIMULATED_DAYS) as run:
            return timed(lambda: simulate(run))() / SIMULATED_DAYS

    zone = ZoneInfo(TERMS.timezone)
    meters = {name: in_slots(own, 900, zone, Path(name)) for name, own in street_meters().items()}
    with founded(meters, MEMBERS) as folder:
        days = Community.load(folder)._period(None, None).days
        day_s, closed_form_s, shapley_s = best_of(
            simulated_day,
            timed(lambda: Community.load(folder).compare(rules=CLOSED_FORM)),
            timed(lambda: Community.load(folder).compare(rules="shapley")),
            turns=2,
        )
    remark = f"trading alone, scaled from {SIMULATED_DAYS} days from {START}"
    yield Figure(f"simulate, {days} days of {SLOTS_A_DAY} slots", day_s * days, "s", remark=remark)
    for name, taken_s, most in (
        ("five closed-form rules", closed_form_s, 0.1),
        ("shapley, sampled", shapley_s, None),
    ):
        remark = f"{taken_s:.1f} s, with reading the files"
        yield Figure(name, taken_s / (day_s * days), "x", most=most, remark=remark)
