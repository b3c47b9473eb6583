"""Splits whole watt-hours by largest remainders, for many slots at once."""

import numpy as np

from wattmesh_protocol.orders import sum_by
from wattmesh_protocol.units import Ints


def share_out(available: Ints, claims: Ints, group: Ints) -> Ints:
    """Shares what each group has among its claims, in proportion, and gives none more than it claims.

    Claim i draws on `available[group[i]]`. Of equal remainders the earlier claim wins.
    """
    claimed = sum_by(group, claims, len(available))
    given = np.minimum(available, claimed)
    shares: Ints
    shares, remainders = np.divmod(claims * given[group], np.maximum(claimed, 1)[group])
    odd = given - sum_by(group, shares, len(available))
    if odd.any():
        ranking = np.lexsort((-remainders, group))
        ranked_group = group[ranking]
        place = np.arange(len(group)) - ranked_group.searchsorted(ranked_group)
        shares[ranking] += place < odd[ranked_group]
    return shares
