"""Splits whole watt-hours by largest remainders, for many slots at once."""

import numpy as np

from wattmesh_orchestrator.compiled import Column, compiled


@compiled
def share_out(available: Column, claims: Column, group: Column) -> Column:
    """Shares what each group has among its claims, in proportion, and gives none more than it claims.

    Claim i draws on `available[group[i]]`. Of equal remainders the earlier claim wins.
    """
    claimed, odd = np.zeros(len(available), np.int64), np.zeros(len(available), np.int64)
    shares, shortfalls = np.zeros(len(claims), np.int64), np.zeros(len(claims), np.int64)
    for claim, owner in enumerate(group):
        claimed[owner] += claims[claim]
        odd[owner] = min(available[owner], claimed[owner])
    for claim, owner in enumerate(group):
        given = min(available[owner], claimed[owner])
        shares[claim], remainder = divmod(claims[claim] * given, max(claimed[owner], 1))
        shortfalls[claim] = -remainder
        odd[owner] -= shares[claim]
    if odd.any():
        for claim in np.argsort(shortfalls, kind="mergesort"):
            if odd[group[claim]] > 0:
                odd[group[claim]] -= 1
                shares[claim] += 1
    return shares
