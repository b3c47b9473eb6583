"""ASSUME's pay-as-clear on so many orders, half of them to sell. Prints the best CPU time in seconds."""

import random
import sys
import time
from datetime import UTC, datetime, timedelta

from assume.common.market_objects import MarketConfig, MarketProduct
from assume.markets.clearing_algorithms.simple import PayAsClearRole
from dateutil import rrule

START, HOUR = datetime(2017, 4, 3, tzinfo=UTC), timedelta(hours=1)
PRODUCT = (START, START + HOUR, None)


def orders(count: int) -> list[dict[str, object]]:
    draw = random.Random(0)
    return [
        dict(zip(("start_time", "end_time", "only_hours"), PRODUCT, strict=True))
        | {"volume": draw.uniform(1, 100) * (-1) ** number, "price": draw.uniform(80, 300), "bid_id": number}
        for number in range(count)
    ]


def main(count: int) -> None:
    hours = rrule.rrule(rrule.HOURLY, dtstart=START, until=START + 24 * HOUR)
    market = PayAsClearRole(MarketConfig(opening_hours=hours, market_products=[MarketProduct(HOUR, 1, HOUR)]))
    times: list[float] = []
    while len(times) < 3 or sum(times) < 0.5:
        book, began = orders(count), time.process_time()
        accepted, *_ = market.clear(book, [PRODUCT])
        times.append(time.process_time() - began)
        if len(accepted) < count // 4:
            sys.exit("ASSUME cleared too few orders for a fair comparison.")
    print(min(times))


if __name__ == "__main__":
    main(int(sys.argv[1]))
