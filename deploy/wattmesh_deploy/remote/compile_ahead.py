"""Run while installing: puts into numba's cache whatever a daemon would compile, whatever its settings."""

from wattmesh_node.kernels.precompile import plan_once
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL, load_kernel
from wattmesh_orchestrator.scheduling.household import Household, Vehicle
from wattmesh_protocol.retail_terms import RetailTerms


def compile_ahead() -> None:
    load_kernel(DEFAULT_KERNEL)
    with_car = Household(vehicles=(Vehicle("car", 9000, 0, 3000, 1000, 1000),))
    for terms in (RetailTerms(), RetailTerms(loop="paper")):
        plan_once(terms, with_car, plans_battery=True)


if __name__ == "__main__":
    compile_ahead()
