"""Exact sums in compiled loops. Amounts can add up past 64 bits, so a sum is kept in two parts."""

from wattmesh_orchestrator.arithmetic.compiled import compiled


@compiled
def plus(high: int, low: int, amount: int) -> tuple[int, int]:
    return high + (amount >> 32), low + (amount & 0xFFFFFFFF)


def joined(high: int, low: int) -> int:
    return (high << 32) + low
