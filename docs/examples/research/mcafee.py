"""McAfee's double auction, as a rule for `compare`.

It follows McAfee, "A dominant strategy double auction" (1992), with two differences. Where the last pair
gives up its trade, McAfee's buyers pay that pair's bid, his sellers get its ask, and the auctioneer keeps the
difference. A street has no auctioneer, so this takes the middle of the two. And as orders differ in size,
each match counts as a pair, and equal limits go by name. After either change, truthful bidding is no longer
sure to be best.
"""


def mcafee(orders):
    bids = sorted(([o.limit, o.member, o.energy_kwh] for o in orders if o.energy_kwh > 0), reverse=True)
    asks = sorted([o.limit, o.member, -o.energy_kwh] for o in orders if o.energy_kwh < 0)
    pairs = []
    while bids and asks and bids[0][0] >= asks[0][0]:
        bid, ask = bids[0], asks[0]
        kwh = min(bid[2], ask[2])
        pairs.append((bid, ask, kwh))
        bid[2], ask[2] = bid[2] - kwh, ask[2] - kwh
        bids, asks = ([order for order in side if order[2] > 1e-9] for side in (bids, asks))
    if not pairs:
        return []
    (last_bid, *_), (last_ask, *_), _ = pairs[-1]
    # The first bid and ask that are left over set the price, if it suits all pairs.
    price = (bids[0][0] + asks[0][0]) / 2 if bids and asks else None
    if price is None or not last_ask <= price <= last_bid:
        # Otherwise the last pair gives up its trade, and sets the price for the others.
        price, pairs = (last_bid + last_ask) / 2, pairs[:-1]
    return [(ask[1], bid[1], kwh, price) for bid, ask, kwh in pairs if ask[1] != bid[1]]
