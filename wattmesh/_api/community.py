"""A community built in Python, and run through the simulator."""

import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, Self
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from wattmesh._api.inputs import readings_table, tariffs_table
from wattmesh._api.numbers import Columns, checked_seed, energies_wh, flows_wh, integers, prices
from wattmesh._api.planning import columns_of, sweep_table, whatif_result
from wattmesh._api.result import Result
from wattmesh._api.sharing import Rules, comparison_table, named_keys
from wattmesh._results.seeds import MAX_SEEDS, sweep_seeds
from wattmesh._results.sharing.comparison import Comparison
from wattmesh._results.writing import write_results
from wattmesh_deploy.community.fixed_keys import in_units
from wattmesh_deploy.community.founding import STORE, unused_name
from wattmesh_deploy.community.hints import METER_HINTS, hints_by_file
from wattmesh_deploy.community.meters import Stay, common_days, meter_files, read_each_meter, read_meters
from wattmesh_deploy.community.runs import open_run
from wattmesh_deploy.community.street import Street
from wattmesh_deploy.simulation.simulator import simulate
from wattmesh_formats.meters.flows import readings_of
from wattmesh_formats.tables.vocabulary import EXPORT, GENERATION, IMPORT, LOAD
from wattmesh_node.settings.community import (
    load_community,
    period_of,
)
from wattmesh_node.settings.node import NodeSettings
from wattmesh_node.settings.section import Ready, nearest, zone_fault
from wattmesh_orchestrator.accounts.readings import NoLoad, Readings
from wattmesh_orchestrator.accounts.tariffs import Series
from wattmesh_protocol.charter import MAX_BIDDERS, MAX_WAVES, WHOLE_KEY, Charter
from wattmesh_protocol.defaults import DEFAULTS
from wattmesh_protocol.errors import FailureError, InputError, users_input
from wattmesh_protocol.sharing import ALLOCATED, ALLOCATED_MARKETS, FIXED_KEYS, SHARING
from wattmesh_protocol.slots import SLOT_MINUTES, Period, midnight
from wattmesh_protocol.units import AMOUNT_SCALE, PRICE_SCALE, WH_PER_KWH


class Community:
    """Members with their meters and tariffs, and the settings that they share.

    A new one has no members, and the defaults of `wattmesh init`. `set` changes any other setting. Prices are
    in currency per kWh.

    Parameters
    ----------
    timezone : str
        Such as "Europe/Berlin". Trading days run from its midnight.
    slot_minutes : int
        15, 30 or 60.
    markets : list of str
        Any of "auction", "storage" and "retail". Associations and cooperatives need the buyer that `init`
        makes.
    network_fee : float
        What a buyer pays on top for a kWh from a neighbour.
    currency : str
        The name that results show.
    pool_price : str or float
        The setting retail.price: "median", "marginal" or a posted price.
    in_proportion, waves, neighbours, firm : optional
        The settings under [auction] of those names.
    sharing : str, optional
        How trades take effect: "one-meter", "own-keys", "pro-rata" or "fixed-keys".
    keys : dict, optional
        Under "fixed-keys", each member's share of the spare energy, from 0 to 1.
    """

    @users_input()
    def __init__(
        self,
        timezone: str,
        *,
        slot_minutes: int = DEFAULTS.slot_minutes,
        markets: Sequence[str] = DEFAULTS.markets,
        network_fee: float = DEFAULTS.fee,
        currency: str = DEFAULTS.currency,
        pool_price: str | float = DEFAULTS.retail.price,
        in_proportion: bool = DEFAULTS.auction.in_proportion,
        waves: int | None = None,
        neighbours: int | None = None,
        firm: bool = DEFAULTS.auction.firm,
        sharing: str | None = None,
        keys: Mapping[str, float] | None = None,
    ) -> None:
        if sharing is not None and sharing not in SHARING:
            raise InputError(f'sharing cannot be "{sharing}". {nearest(str(sharing), SHARING)}')
        if (sharing == FIXED_KEYS) != bool(keys):
            raise InputError(f'sharing="{FIXED_KEYS}" and keys, such as {{"mill": 0.25}}, need each other.')
        self._keys = in_units(named_keys(keys)) if keys else {}
        if markets is DEFAULTS.markets and sharing in ALLOCATED:
            markets = ALLOCATED_MARKETS
        if fault := zone_fault(timezone):
            raise InputError(f'timezone is "{timezone}". {fault}')
        if slot_minutes not in SLOT_MINUTES:
            raise InputError(f"slot_minutes is {slot_minutes}. It must be 15, 30 or 60.")
        settings = {
            "timezone": timezone,
            "slot_minutes": int(slot_minutes),
            "markets": [markets] if isinstance(markets, str) else list(markets),
            "network_fee": _price("network_fee", network_fee),
            "currency": str(currency),
            "sharing": sharing,
            "retail.price": _pool_price(pool_price),
            "auction.in_proportion": bool(in_proportion),
            "auction.firm": bool(firm),
        }
        for name, value, most in (("waves", waves, MAX_WAVES), ("neighbours", neighbours, MAX_BIDDERS)):
            if value is not None:
                settings[f"auction.{name}"] = int(integers(name, value, 1, 1, most))
        self._street = Street.new(settings)

    @property
    def _charter(self) -> Charter:
        return self._street.charter

    @property
    def _nodes(self) -> Mapping[str, NodeSettings]:
        return self._street.by_name

    @classmethod
    @users_input()
    def from_files(
        cls,
        paths: str | PathLike[str] | Iterable[str | PathLike[str]],
        timezone: str,
        *,
        import_price: float,
        export_price: float,
        battery_kwh: float = 0,
        shared_battery_kwh: float = 0,
        each_meter: bool = False,
        members: Mapping[str, str] | None = None,
        hints: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> Self:
        """Make a community with a member for each meter file, as `wattmesh init` does.

        Parameters
        ----------
        paths : path or list of paths
            Meter files, in any format that `wattmesh meter` reads. A member is named after its file.
        timezone : str
            Of the community, and of stamps that state none.
        import_price, export_price : float
            What the utility charges and pays for a kWh.
        battery_kwh : float
            The capacity of a battery for each member that generates.
        shared_battery_kwh : float
            The capacity of one common store for the street.
        each_meter : bool
            Makes a member of each meter within the files.
        members : dict, optional
            With `each_meter`, the member to which each meter belongs.
        hints : dict, optional
            The flags of `wattmesh meter`, as in {"unit": "kWh"}.
        **settings
            The arguments of `Community`.

        Returns
        -------
        Community
            Its slots are as long as the files allow, unless `slot_minutes` is given.
        """
        if settings.get("sharing") in ALLOCATED:
            halfway = (prices("import_price", import_price) + prices("export_price", export_price)) // 2
            settings.setdefault("pool_price", int(halfway) / PRICE_SCALE)
        community = cls(timezone, **settings)
        named = [paths] if isinstance(paths, str | PathLike) else paths
        if not (files := meter_files(list(map(Path, named)))):
            raise InputError("There are no meter files. Check the path or the pattern.")
        if members and not each_meter:
            raise InputError("members names the meters within a file. Pass each_meter=True too.")
        given = hints_by_file(files, _as_flags(hints or {}), each_meter=each_meter)
        minutes = settings.get("slot_minutes")
        if each_meter:
            meters, stays = read_each_meter(given, timezone, minutes, members or {})
        else:
            meters, stays = read_meters(files, timezone, minutes, given), {}
        slot_minutes = next(iter(meters.values())).slot_s // 60
        community._street = community._street.changed({"slot_minutes": slot_minutes})
        for name, readings in meters.items():
            own_kwh = battery_kwh * bool(readings.generation_wh.any())
            community._add(name, readings, import_price, export_price, own_kwh, stays.get(name))
        if energies_wh("shared_battery_kwh", shared_battery_kwh):
            community.add_store(shared_battery_kwh, import_price=import_price, export_price=export_price)
        return community

    @classmethod
    @users_input()
    def load(cls, folder: str | PathLike[str]) -> Self:
        """Read the community in a `folder` that `wattmesh init` made.

        Returns
        -------
        Community
            With all its settings, amendments, households and its buyer. No change to it reaches the folder.
        """
        stored = load_community(Path(folder))
        community = cls(stored.charter.timezone)
        community._street = Street.of(stored)
        return community

    @property
    def members(self) -> list[str]:
        """The members' names, in order."""
        return sorted(self._nodes)

    @users_input()
    def add(
        self,
        name: str,
        start: date | str,
        load_kwh: ArrayLike | None = None,
        generation_kwh: ArrayLike = 0,
        *,
        import_price: ArrayLike,
        export_price: ArrayLike,
        battery_kwh: float = 0,
        import_kwh: ArrayLike | None = None,
        export_kwh: ArrayLike | None = None,
    ) -> None:
        """Add a member from arrays, each with a value for each slot from the midnight of `start`.

        Parameters
        ----------
        name : str
            A name that no member has yet.
        start : date or str
            The day on which the arrays begin.
        load_kwh, generation_kwh : array
            Energy used and made, in kWh. They are netted in each slot. NaN makes a slot unknown.
        import_price, export_price : float or array
            What its utility charges and pays for a kWh.
        battery_kwh : float
            The capacity of a battery, with the usual power and losses.
        import_kwh, export_kwh : array, optional
            A grid meter's two registers, in kWh, alone or beside load and generation. They are billed apart.
        """
        if load_kwh is None and import_kwh is None:
            raise InputError(f"Cannot add {name!r}. Give it load_kwh or import_kwh.")
        flows = flows_wh({LOAD: load_kwh, IMPORT: import_kwh, GENERATION: generation_kwh, EXPORT: export_kwh})
        if not flows[GENERATION].any():
            del flows[GENERATION]
        first = midnight(_day(start), ZoneInfo(self._charter.timezone))
        readings = readings_of(first, self._charter.slot_minutes * 60, flows)
        if unknown := np.count_nonzero(~readings.is_known):
            warnings.warn(f"{name}: {unknown:,} slots are unknown, so its bill is incomplete.", stacklevel=2)
        self._add(name, readings, import_price, export_price, battery_kwh)

    @users_input()
    def add_store(self, battery_kwh: float, *, import_price: float, export_price: float) -> None:
        """Add the member `store`: one battery that the whole street uses.

        Parameters
        ----------
        battery_kwh : float
            Its capacity.
        import_price, export_price : float
            The street's usual prices for a kWh, between which it sets its own.
        """
        if "storage" not in self._charter.markets:
            raise InputError('A common store needs the storage market. Add "storage" to markets.')
        if not energies_wh("battery_kwh", battery_kwh):
            raise InputError("battery_kwh is 0. Give the common store a capacity.")
        readings = NoLoad.of(ZoneInfo(self._charter.timezone), self._charter.slot_minutes * 60)
        name = unused_name(STORE, self._nodes)
        self._add(name, readings, import_price, export_price, battery_kwh)

    @users_input()
    def set(self, settings: Mapping[str, Any], member: str | None = None) -> None:
        """Change any settings of community.toml or node.toml, in memory.

        They are checked as the files are. If one is refused, none is changed.

        Parameters
        ----------
        settings : dict
            Values by dotted key, in the units of docs/settings.md, as in {"battery.capacity_kwh": 10}. A
            table is a dict, and replaces the one that was there. None takes a setting out. A file's name
            starts from the working folder.
        member : str, optional
            Whose own settings these are. Without it, an own setting is for all members whom it concerns.
            A battery's size then goes to those that have a battery, or else to those that generate. A key
            may also begin with a member's name, as in "home-01.battery.capacity_kwh".
        """
        if not isinstance(settings, Mapping):
            raise InputError(f'settings is {settings!r}. Give a dict, such as {{"network_fee": 0.05}}.')
        self._street = self._street.changed(settings, member)

    def set_forecast(self, name: str, forecast: str | Callable[..., Any]) -> None:
        """Choose how a member forecasts its load and generation.

        Parameters
        ----------
        name : str
            The member.
        forecast : str or function
            "past", "perfect", or function(history, slots). `history` has time, load_kwh and generation_kwh
            for the last 28 days, and `slots` the starts of a day's slots in UTC. It returns the load and the
            generation in kWh, each as one number or one for each slot.
        """
        self._street = self._street.changed({"forecast": forecast}, name)

    def set_strategy(self, name: str, strategy: Callable[..., Any]) -> None:
        """Let a function set a member's prices in each wave of the auctions.

        Parameters
        ----------
        name : str
            The member.
        strategy : function
            It is given the member's situation, and returns a dict with any of limit (the most that it pays),
            opening (its first bid), floor (the least that it takes) and ask (its first ask). Each is one
            price per kWh, or one for each slot, and is held within the member's tariffs. Under firm
            contracts, a limit or floor holds for all of lacking_kwh or spare_kwh.

        Notes
        -----
        The situation has the `stage` and `wave` of the coming auction, and these arrays by slot:

        time, lacking_kwh, spare_kwh
            The slot's start, and what the member expects beyond its contracts.
        limit, floor
            The most and the least that its tariffs allow.
        worth_buying, worth_selling
            What a kWh is worth to it, which is its limit and its floor by default.

        Its `past` holds the member's orders for the last seven days and for those to come, by slot and side:
        time, ordered_kwh, won_kwh, their mean price, delivered_kwh and paid. Sales are negative.
        """
        self._street = self._street.changed({"strategy": strategy}, name)

    @users_input()
    def readings(self, start: date | str | None = None, days: int | None = None) -> Columns:
        """Get the members' readings, as a run starts from them.

        They hold the generation that [weather] adds. They leave out batteries, a household's cars, tasks and
        heat, and corrections, as a run adds those.

        Parameters
        ----------
        start, days : date or str, and int, optional
            The first day, in the community's time zone, and how many. By default, all days for which all
            members have readings.

        Returns
        -------
        dict of arrays
            A row for each member and slot: slot_start (UTC), node, load_kwh, generation_kwh, import_kwh,
            export_kwh, and quality, which is "measured", "estimated" or "unknown". Unknown energy is NaN.
        """
        return readings_table(self._street, self._period(start, days))

    @users_input()
    def tariffs(self, start: date | str | None = None, days: int | None = None) -> Columns:
        """Get the price of a kWh for each member and slot, with any VAT.

        Parameters
        ----------
        start, days : date or str, and int, optional
            The first day, in the community's time zone, and how many. By default, all days for which all
            members have readings.

        Returns
        -------
        dict of arrays
            The rows of `readings`: slot_start (UTC), node, and import_price, export_price and network_fee in
            currency per kWh. Standing and peak charges are no price of a kWh, and are left out.
        """
        return tariffs_table(self._street, self._period(start, days))

    @users_input()
    def simulate(
        self,
        start: date | str | None = None,
        days: int | None = None,
        *,
        out: str | PathLike[str] | None = None,
        seed: int | None = None,
        faults: bool = False,
    ) -> Result:
        """Run every member's node on virtual time, and audit the ledgers, as `wattmesh simulate` does.

        Parameters
        ----------
        start, days : date or str, and int, optional
            The first day, in the community's time zone, and how many. By default, all days for which all
            members have readings.
        out : path, optional
            A new folder for the run. Without it, the files last as long as the result.
        seed : int, optional
            Breaks ties, and draws the faults. By default the community's own.
        faults : bool
            Loses messages, and crashes nodes.

        Returns
        -------
        Result
            Its bills, flows, statements and report. A failed audit raises FailureError.
        """
        period, nodes = self._period(start, days), self._street.nodes
        seed = self._charter.seed if seed is None else checked_seed(seed)
        charter = msgspec.structs.replace(self._charter, seed=seed)
        folder = Path(tempfile.mkdtemp(prefix="wattmesh-") if out is None else out)
        try:
            simulate(open_run(folder, charter, nodes, period, faults=faults), faults=faults)
            results = write_results(folder)
            if not results.verdict.passed:
                raise FailureError(f"The run failed its audit: {results.verdict.findings[0].message}")
        except BaseException:
            if out is None:
                shutil.rmtree(folder, ignore_errors=True)
            raise
        result = Result(folder, results.totals)
        if out is None:
            weakref.finalize(result, shutil.rmtree, folder, ignore_errors=True)
        return result

    @users_input()
    def sweep(
        self,
        seeds: Iterable[int] | None = None,
        start: date | str | None = None,
        days: int | None = None,
        *,
        vary: Mapping[str, Iterable[Any]] | None = None,
        faults: bool = False,
        dask: str | None = None,
    ) -> Columns:
        """Simulate each case of a grid of settings, or each seed, and keep a few figures of each.

        Parameters
        ----------
        seeds : list of int, optional
            Such as range(100). Beside `vary`, the seed is one more setting of the grid.
        start, days : date or str, and int, optional
            The first day, in the community's time zone, and how many. By default, all days for which all
            members have readings.
        vary : dict of lists, optional
            The values to try for any settings that `set` takes, such as {"network_fee": [0, 0.05]}. All
            cases are checked before one is simulated.
        faults : bool
            Loses messages, and crashes nodes.
        dask : str, optional
            The address of a Dask scheduler. By default all cores of this machine work.

        Returns
        -------
        dict of arrays
            With `vary`, a row for each case and member: the settings, member, bill, bill_alone, saving and
            income in currency, unmetered_slots, the member's own indicators as in `Result`, and the street's
            with the prefix `street_`, and battery_gain. Otherwise a row for each seed: seed, saving,
            traded_kwh, unmetered_slots and the street's indicators.
        """
        period, nodes = self._period(start, days), self._street.nodes
        if vary and seeds is None:
            return sweep_table(self._street, period, vary, None, faults=faults, dask=dask)
        if not isinstance(seeds, Iterable):
            raise InputError(f"seeds is {seeds!r}. Give a list of them, such as range(100), or pass vary.")
        chosen = [checked_seed(seed) for seed in islice(seeds, MAX_SEEDS + 1)]
        if vary:
            return sweep_table(self._street, period, vary, chosen, faults=faults, dask=dask)
        results = sweep_seeds(self._charter, nodes, period, chosen, faults=faults, dask=dask)
        for result in results:
            if result.failure:
                raise FailureError(f"The run with seed {result.seed} failed. {result.failure}")
        return {
            "seed": np.array(chosen),
            "saving": np.array([result.saving / AMOUNT_SCALE for result in results]),
            "traded_kwh": np.array([result.traded_wh / WH_PER_KWH for result in results]),
            "unmetered_slots": np.array([sum(result.unmetered_slots.values()) for result in results]),
            **columns_of([result.indicators.as_dict() for result in results]),
        }

    @users_input()
    def whatif(
        self,
        add: str | PathLike[str] | Mapping[str, Any],
        start: date | str | None = None,
        days: int | None = None,
        *,
        vary: Mapping[str, Iterable[Any]] | None = None,
        dask: str | None = None,
    ) -> dict[str, Any]:
        """Simulate the community without and with a new battery, panels, turbine, heater or car.

        Parameters
        ----------
        add : path or dict
            A what-if file, or its settings, such as {"cost": 15000, "battery": {"capacity_kwh": 50}}.
            `wattmesh whatif --help` lists them.
        start, days, dask : optional
            As for `sweep`. Under 364 days there is no payback.
        vary : dict of lists, optional
            The values to try for settings of the addition, or of the community.

        Returns
        -------
        dict
            What `wattmesh whatif --json` prints: gain, the fall in all costs in currency; payback_years;
            npv; members, with what each pays before and after; owners; and the indicators. With `vary`, it
            is a table instead, with a row for each case and member.
        """
        return whatif_result(self._street, self._period(start, days), add, vary, dask)

    @users_input()
    def compare(
        self,
        start: date | str | None = None,
        days: int | None = None,
        *,
        rules: Rules | None = None,
        keys: Mapping[str, float] | None = None,
        price: float | None = None,
    ) -> Columns:
        """Bill the same readings under several sharing rules, as `wattmesh compare` does.

        Parameters
        ----------
        start, days : date or str, and int, optional
            The first day, in the community's time zone, and how many. By default, all days for which all
            members have readings.
        rules : list or dict, optional
            Names of built-in rules and functions of your own, or a dict of functions by name. By default, all
            built-in rules. A function is called with each slot's orders: a numpy record array of member,
            energy_kwh (positive buys) and limit. It returns a table of seller, buyer, energy_kwh and price:
            a DataFrame, a dict of columns or a list of rows. The orders are sorted by member, and are what is
            left after each member's own battery and plan. A member whose meter counted both ways has two, and
            one with no reading has none. If the function raises an exception, names a stranger, trades a
            member with itself or trades more than an order, InputError names the slot.
        keys : dict, optional
            Each member's share under "static", from 0 to 1.
        price : float, optional
            Of a kWh under "static" and "pro-rata". By default, halfway between the tariffs.

        Returns
        -------
        dict of arrays
            A row for each rule and neighbour: rule, node, bill, saving, error (of a sampled Shapley value),
            unmetered_slots, and adds (what the market that a rule leaves out would add). Amounts are in
            currency. Columns such as street_peak_kw give the whole street's `Result.indicators`.

        References
        ----------
        `wattmesh compare --help` defines the built-in rules, and gives their sources.
        """
        period, nodes = self._period(start, days), self._street.nodes
        return comparison_table(Comparison(self._charter, nodes, period), rules, keys, price)

    def _period(self, start: date | str | None, days: int | None) -> Period:
        """Also checks that there is a community to run."""
        if all(isinstance(node.site.readings, NoLoad) for node in self._nodes.values()):
            raise InputError("The community has no members. Add some first.")
        if strangers := [name for name in self._keys if name not in self._nodes]:
            raise InputError(
                f'keys has "{strangers[0]}", who is no member. {nearest(strangers[0], self._nodes)}'
            )
        self._street.check()
        if start is None or days is None:
            meters = {name: node.site.readings for name, node in self._nodes.items()}
            stays = {member.name: Stay(member.joins, member.leaves) for member in self._charter.members}
            shared = common_days(meters, self._charter.timezone, stays)
            start = shared.first if start is None else start
            days = max(1, (shared.last - _day(start)).days + 1) if days is None else days
        if not isinstance(days, int | np.integer):
            raise InputError(f"days is {days!r}. It must be a whole number.")
        return period_of(_day(start), int(days))

    def _add(
        self,
        name: str,
        readings: Readings,
        buys: ArrayLike,
        sells: ArrayLike,
        battery_kwh: float,
        stay: Stay | None = None,
    ) -> None:
        settings = {
            "tariff.import": _tariff("import_price", buys, readings),
            "tariff.export": _tariff("export_price", sells, readings),
            "battery.capacity_kwh": Decimal(int(energies_wh("battery_kwh", battery_kwh))) / WH_PER_KWH,
            "battery.shared": isinstance(readings, NoLoad),
            "fixed_key": Decimal(self._keys.get(name, 0)) / WHOLE_KEY,
            **(stay or Stay())._asdict(),
        }
        self._street = self._street.with_member(name, readings, settings)


def _as_flags(hints: Mapping[str, Any]) -> dict[str, list[str] | None]:
    if unknown := [name for name in hints if name not in METER_HINTS]:
        raise InputError(f'hints cannot hold "{unknown[0]}". {nearest(str(unknown[0]), METER_HINTS)}')
    return {
        name: list(map(str, one if isinstance(one, list | tuple) else [one])) for name, one in hints.items()
    }


def _price(name: str, price: ArrayLike) -> Decimal:
    return Decimal(int(prices(name, price))) / PRICE_SCALE


def _pool_price(price: str | float) -> str | Decimal:
    if isinstance(price, str) and price not in ("marginal", "median"):
        raise InputError(f'pool_price cannot be "{price}". Give "marginal", "median" or a price.')
    return price if isinstance(price, str) else _price("pool_price", price)


def _tariff(name: str, price: ArrayLike, readings: Readings) -> Decimal | Ready:
    if isinstance(readings, NoLoad):
        return _price(name, price)
    values = prices(name, price, readings.load_wh.shape)
    if (values == values[0]).all():
        return Decimal(int(values[0])) / PRICE_SCALE
    return Ready(Series(name, readings.start, readings.slot_s, values))


def _day(day: date | str) -> date:
    try:
        return day.date() if isinstance(day, datetime) else date.fromisoformat(str(day))
    except ValueError:
        raise InputError(f'start is "{day}". Write a date, such as 2017-04-03.') from None
