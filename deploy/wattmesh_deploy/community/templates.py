"""The commented TOML that `init` writes."""

import json
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from msgspec.structs import replace

from wattmesh_deploy.community.buyer import REQUEST_HOURS
from wattmesh_deploy.community.meters import Stay
from wattmesh_node.settings.community import DEFAULT_PORT, SETTINGS_FORMAT
from wattmesh_node.settings.keys import Keys
from wattmesh_node.settings.node import DEFAULT_DEADLINE_S
from wattmesh_orchestrator.accounts.battery import battery_of
from wattmesh_orchestrator.accounts.tariffs import Flat
from wattmesh_orchestrator.auction.kernels import DEFAULT_KERNEL
from wattmesh_protocol.charter import WHOLE_KEY, Sharing
from wattmesh_protocol.defaults import DEFAULTS, default_auction
from wattmesh_protocol.markets import BUYER_MARKETS
from wattmesh_protocol.sharing import FIXED_KEYS, ONE_METER, SHARING, sharing_fault
from wattmesh_protocol.slots import Period, instant_text
from wattmesh_protocol.units import MILLI, PPM, kwh_text, price_text

PRICE_FILE = "prices.csv"
_OWNERS = '# owners = "all"  # who shares its income: see docs/operating.md\n'
_BUYER_FLAG = "buyer = true\n"


@dataclass(frozen=True, slots=True)
class Terms:
    """What the founders choose. Prices are in millionths."""

    timezone: str
    import_price: int
    export_price: int
    currency: str = DEFAULTS.currency
    markets: tuple[str, ...] = DEFAULTS.markets
    firm: bool = DEFAULTS.auction.firm
    forecast: str = "past"
    fee: int = DEFAULTS.fee
    banded_fee: str = ""
    """A TOML table that takes the place of `fee`."""
    vat_ppm: int = 0
    battery_wh: int = 0
    shared_battery_wh: int = 0
    port: int = DEFAULT_PORT
    live: bool = False
    sharing: Sharing = DEFAULTS.sharing
    posted_price: int | None = None
    """Of the pool. Without one, it takes the median of the members' tariffs."""
    keys: Path | None = None
    """A table of fixed keys."""
    prices: str = ""
    """A plain price file. The import and export prices are then margins on it."""
    trial_days: int = DEFAULTS.cooperative.trial_days
    penalty_percent: int = 30
    """The most that the made-up buyer pays an association, from the export price to the import price."""

    def sharing_fault(self) -> str | None:
        auction = replace(DEFAULTS.auction, firm=self.firm)
        return sharing_fault(replace(DEFAULTS, sharing=self.sharing, markets=self.markets, auction=auction))

    def tariff(self, price: int) -> str:
        return (
            f'{{ file = "../../{PRICE_FILE}", margin = {price_text(price)} }}'
            if self.prices
            else price_text(price)
        )

    def tariffs(self) -> str:
        vat = f"vat = {Decimal(self.vat_ppm) / PPM}" if self.vat_ppm else "# vat = 0.19"
        return f"""\
import = {self.tariff(self.import_price)}
export = {self.tariff(self.export_price)}
{vat}  # comes on top of imports and fixed charges, and never of exports"""

    def between_tariffs(self, percent: int) -> str:
        return price_text(self.export_price + max(0, self.import_price - self.export_price) * percent // 100)


@dataclass(frozen=True, slots=True)
class NewMember:
    name: str
    keys: Keys
    producer: bool
    resampled_from: str | None = None
    shift_days: int = 0
    scale: float = 1.0
    household: str = ""
    """A [household] table, as TOML."""
    request_w: int | None = None
    """Set for the buyer alone."""
    stay: Stay = field(default_factory=Stay)
    is_store: bool = False
    fixed_key: int = 0


def _toml(value: str | int | Sequence[str]) -> str:
    return json.dumps(value, ensure_ascii=False)


def _time_of_day(minute: int) -> str:
    return f"{minute // 60:02}:{minute % 60:02}"


def community_text(
    identity: str,
    terms: Terms,
    slot_minutes: int,
    replay: Period,
    members: Sequence[NewMember],
    founding: Keys,
    operator: Keys,
) -> str:
    auction, gates = default_auction(terms.markets, len(members)), DEFAULTS.gates
    now = instant_text(int(time.time()))
    head = f"""\
# What all members share. Once trading has begun, change it with `wattmesh amend`, and not here.
# Only addresses, [replay] and [live] may be edited at any time.
format = {SETTINGS_FORMAT}
id = "{identity}"
timezone = {_toml(terms.timezone)}
slot_minutes = {slot_minutes}  # 15, 30 or 60
currency = {_toml(terms.currency)}
{_sharing_text(terms)}
markets = {_toml(terms.markets)}
network_fee = {terms.banded_fee or price_text(terms.fee)}  # paid by a kWh's buyer; a reward is negative
seed = {DEFAULTS.seed}  # decides ties
{"" if terms.live else "# "}relay = true  # members pass messages on, so only one needs an open port

[auction]
rounds = {auction.rounds}  # in each sub-game; with more, buyers bid more patiently
waves = {auction.waves}  # how often a producer offers what it has left; with the retail pool, once is enough
neighbours = {auction.neighbours}  # how many members each producer calls, up to 100
horizons = {_toml(auction.horizons)}  # any of "week-ahead", "day-ahead" and "intraday"
firm = {_toml(terms.firm)}  # true settles contracts in full whatever the meters say, so a member can lose
in_proportion = {_toml(auction.in_proportion)}  # a contract delivers as far as its member had what it offered

[storage]
cluster_size = {DEFAULTS.cluster_size}  # the fewest members in a cluster; under 5, its sums hide little
{_group_terms_text(terms)}
[replay]  # the days that `wattmesh node` trades, unless it is given others
start = {replay.first}
days = {replay.days}

{"" if terms.live else "# "}[live]  # with this table, daemons trade on the wall clock
{"" if terms.live else "# "}founded = {now}  # a node waits while its clock lies before this

[gates]
day_ahead = "{_time_of_day(gates.day_ahead_minute)}"
metering = "{_time_of_day(gates.metering_minute)}"  # readings for a day must have come by then

[keys]  # public halves
founding = "{founding.signing_key.hex()}"
guest = "{founding.link_key.hex()}"
operator = "{operator.link_key.hex()}"
"""
    return head + "".join(
        member_text(member, terms.port + index, terms) for index, member in enumerate(members)
    )


def _sharing_text(terms: Terms) -> str:
    if terms.sharing:
        return f"sharing = {_toml(terms.sharing)}  # {SHARING[terms.sharing]}"
    return f"# sharing = {_toml(ONE_METER)}  # how trades take effect on real bills: see docs/operating.md"


def _group_terms_text(terms: Terms) -> str:
    price, policy = _toml(DEFAULTS.retail.price), _toml(DEFAULTS.association.policy)
    price += "  # of the members' tariffs; or post one, such as 0.19"
    if terms.posted_price is not None:
        price = f"{price_text(terms.posted_price)}  # what a seller gets for a shared kWh"
    connection_kw, shielded = DEFAULTS.retail.connection_w / 1000, _toml(DEFAULTS.cooperative.shielded)
    texts = {
        "retail": f"""
[retail]
price = {price}
connection_kw = {connection_kw:g}  # the most that the community plans to draw or feed in; 0 is no limit
""",
        "association": f"""
[association]
policy = {policy}  # how demand is shared: "winner", "volume", "income", "power" or "rank"
regions = {_toml(DEFAULTS.association.regions)}
""",
        "cooperative": f"""
[cooperative]  # pays by accuracy
shielded = {shielded}  # no member gets less than it would alone, or than its export price
trial_days = {terms.trial_days}  # the good record that admits a producer
""",
    }
    return "".join(text for market, text in texts.items() if market in terms.markets)


def member_text(member: NewMember, port: int, terms: Terms) -> str:
    label = f"  # resampled from {_toml(member.resampled_from)}" if member.resampled_from else ""
    days = "".join(f"{key} = {day}\n" for key, day in member.stay._asdict().items() if day)
    key = f"fixed_key = {Decimal(member.fixed_key) / WHOLE_KEY:f}\n" * (terms.sharing == FIXED_KEYS)
    return f"""
[[members]]{label}
name = {_toml(member.name)}
address = "127.0.0.1:{port}"
producer = {_toml(member.producer)}
battery = {_toml(member.is_store or (member.producer and terms.battery_wh > 0))}
flexible = {_toml(bool(member.household))}
{days}{key}{_OWNERS * member.is_store}\
{"" if member.request_w is None else _BUYER_FLAG}signing_key = "{member.keys.signing_key.hex()}"
link_key = "{member.keys.link_key.hex()}"
"""


def node_text(member: NewMember, meter_file: str, terms: Terms) -> str:
    if member.request_w is not None:
        return _buyer_text(member.name, member.request_w, terms)
    if member.is_store:
        return _store_text(member.name, terms)
    resampling = ""
    if member.resampled_from:
        resampling = (
            f"# This member is resampled from {_toml(member.resampled_from)}, not measured.\n"
            f"shift_days = {member.shift_days}\nscale = {member.scale}\n"
        )
    return f"""\
# This member's own settings. Paths start from this folder.
format = {SETTINGS_FORMAT}
name = {_toml(member.name)}
forecast = "{terms.forecast}"  # "past" learns from the meter's history; "perfect" reads the day itself
kernel = "{DEFAULT_KERNEL}"  # or "numpy", or an FPGA board; all give the same results
deadline_s = {DEFAULT_DEADLINE_S:g}  # how long a silent peer is waited for
log_level = "info"  # "debug" adds a line for each trade
# listen = "0.0.0.0:{terms.port}"  # without it: loopback, on the port that community.toml gives
# page = {{ port = 7380 }}  # this member's page, at http://127.0.0.1:7380/
# funds = 500.00  # stop bidding when bills have used this up; without it: no limit

[meter]
file = {_toml(meter_file)}
{resampling}
[tariff]  # the utility's prices, in {_toml(terms.currency)} for each kWh
{terms.tariffs()}
# By time of use:
# import = {{ price = 0.30, bands = [{{ from = "22:00", to = "06:00", price = 0.18 }}] }}
# From a file with the columns timestamp and price:
# import = {{ file = "prices.csv", margin = 0.15 }}
{_battery_text(terms.battery_wh) if member.producer and terms.battery_wh else ""}\
{_seller_text(terms) if member.producer and BUYER_MARKETS.intersection(terms.markets) else ""}
{member.household}"""


def newcomer_text(name: str, tariff: str) -> str:
    """`tariff` is another member's, as TOML."""
    return f"""\
# This member's own settings. Its tariff is a copy of the one that most members had.
format = {SETTINGS_FORMAT}
name = {_toml(name)}

{tariff}
"""


def _seller_text(terms: Terms) -> str:
    return f"""
[seller]  # in associations and the cooperative
region = "local"
kind = "solar"
ask = {terms.between_tariffs(10)}  # its average total cost for a kWh
"""


def _buyer_text(name: str, request_w: int, terms: Terms) -> str:
    return f"""\
# The buyer for associations and the cooperative. It is made up: its load is the most that it takes.
format = {SETTINGS_FORMAT}
name = {_toml(name)}
forecast = "perfect"

[tariff]
import = {terms.between_tariffs(100)}  # what renewable energy costs it elsewhere
export = 0

[buyer]
cooperative_tariff = {price_text(max(0, terms.export_price))}  # times accuracy and size

[[buyer.requests]]
region = "local"
from = "{REQUEST_HOURS.start}:00"
to = "{REQUEST_HOURS.stop}:00"
kw = {kwh_text(request_w)}
penalty_price = {terms.between_tariffs(terms.penalty_percent)}  # it refuses above this
"""


def _store_text(name: str, terms: Terms) -> str:
    return f"""\
# The street's common store. It has no meter file. To run live, it needs [mqtt]: see docs/devices.md.
format = {SETTINGS_FORMAT}
name = {_toml(name)}

[tariff]  # the street's usual prices, from which it works out its own
{terms.tariffs()}
{_battery_text(terms.shared_battery_wh)}shared = true  # it serves the whole street
"""


def _battery_text(capacity_wh: int) -> str:
    usual = battery_of(capacity_wh, Flat(0), Flat(0))
    return f"""
[battery]  # starts empty
capacity_kwh = {kwh_text(capacity_wh)}
charge_kw = {kwh_text(usual.charge_w)}
discharge_kw = {kwh_text(usual.discharge_w)}
charge_efficiency = {usual.charge_efficiency / MILLI}
discharge_efficiency = {usual.discharge_efficiency / MILLI}
wear = {price_text(usual.wear)}  # for each kWh discharged; no cycle is run that earns less
"""
