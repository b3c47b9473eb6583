"""What a simulation gives back."""

import csv
from collections.abc import Mapping
from functools import cached_property
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from wattmesh._api.numbers import Columns, integers
from wattmesh._results.chosen_statements import choose_statements
from wattmesh._results.net_power import read_net_power
from wattmesh._results.totals import Totals
from wattmesh._results.writing import FLOWS_FILE, REPORT_FILE
from wattmesh_protocol.errors import InputError, missing_extra, users_input
from wattmesh_protocol.slots import named_month
from wattmesh_protocol.units import AMOUNT_SCALE, MILLI, WH_PER_KWH


class Result:
    """A run that has passed its audit. Tables are dicts of columns, for `pandas.DataFrame`.

    Attributes
    ----------
    saving : float
        What the neighbours pay less than alone, in currency.
    from_buyer : float
        The part of it that an outside buyer pays.
    bound : float
        The most that trading within each slot could save, in currency.
    indicators : dict
        The community's self_sufficiency and self_consumption, from 0 to 1, peak_kw, peak_export_kw and
        co2_kg. One that does not apply or is unknown is None.
    folder, report : Path
        The run's files, and its report.html.
    """

    def __init__(self, folder: Path, totals: Totals) -> None:
        self._totals = totals
        self.folder = folder
        self.report = folder / REPORT_FILE
        self.saving = totals.saving / AMOUNT_SCALE
        self.from_buyer = totals.premium / AMOUNT_SCALE
        self.bound = totals.saving_bound / AMOUNT_SCALE
        self.indicators = totals.indicators.as_dict()

    @property
    def bills(self) -> Columns:
        """A row for each member: node, and bill, bill_alone and saving in currency, not rounded.

        A bill with unmetered_slots above 0 is incomplete. Where trading leaves batteries fuller or emptier
        than alone, battery_gain has that part of the saving.
        """
        names = sorted(self._totals.bills)
        paid, alone, gains = (
            np.array([amounts[name] / AMOUNT_SCALE for name in names])
            for amounts in (self._totals.bills, self._totals.bills_alone, self._totals.battery_gains)
        )
        return {
            "node": np.array(names),
            "bill": paid,
            "bill_alone": alone,
            "saving": alone - paid + gains,
            "unmetered_slots": np.array([self._totals.unmetered_slots[name] for name in names], int),
            **({"battery_gain": gains} if self._totals.has_battery_gains else {}),
        }

    @property
    def markets(self) -> Columns:
        """A row for each market that has traded: market, traded_kwh, and its saving in currency."""
        traded_wh = self._totals.traded_wh
        return {
            "market": np.array(list(traded_wh), str),
            "traded_kwh": np.array(list(traded_wh.values())) / WH_PER_KWH,
            "saving": np.array([self._totals.savings[market] / AMOUNT_SCALE for market in traded_wh]),
        }

    @cached_property
    def flows(self) -> Columns:
        """The rows of flows.csv: what each member exchanged with each counterparty, by slot and market.

        Times are in UTC. Energy received, in kWh, and amounts paid, in currency, are positive.
        """
        with (self.folder / FLOWS_FILE).open(newline="", encoding="utf-8") as file:
            header, *rows = csv.reader(file)
        slots, nodes, markets, peers, energies, amounts = zip(*rows, strict=True) if rows else ((),) * 6
        columns = (
            np.array([slot.removesuffix("Z") for slot in slots], "datetime64[s]"),
            *(
                np.array([text.removeprefix("'") for text in texts], object)
                for texts in (nodes, markets, peers)
            ),
            *(np.array(numbers, float) for numbers in (energies, amounts)),
        )
        return dict(zip(header, columns, strict=True))

    @users_input()
    def statement(self, month: str | None = None, member: str | None = None) -> dict[str, Any]:
        """Work out what members owe for a month, as `wattmesh statement` does.

        Parameters
        ----------
        month : str, optional
            Such as "2027-01". By default the run's last.
        member : str, optional
            Only this member's.

        Returns
        -------
        dict
            What `statement --json` prints. Under "members", each has its utility, fees, neighbours and total,
            in currency, rounded to cents. A month that the run does not finish is a draft.
        """
        period = None if month is None else named_month("month", str(month))
        return choose_statements(self.folder, period, member).as_json()

    @users_input()
    def feeder(
        self,
        network: str | PathLike[str],
        places: str | PathLike[str] | Mapping[str, int] | None = None,
        *,
        power_factor: float = 1,
        voltage_band: float = 0.1,
    ) -> dict[str, Any]:
        """Run a power flow for each slot, with the market and alone, as `wattmesh feeder` does.

        It needs the extra `feeder`, and adds its charts to the report.

        Parameters
        ----------
        network : path
            A file in power-grid-model's JSON.
        places : dict or path, optional
            The id of each member's node. By default members are spread evenly over the network's loads.
        power_factor : float
            Of all members, inductive, from 0.5 to 1.
        voltage_band : float
            How far a voltage may be off its rating, in pu.

        Returns
        -------
        dict
            What `feeder --json` prints: min_voltage_pu, max_voltage_pu, max_loading (1 is the rating) and
            losses_kwh, the same under "alone", and a suggested_limit in kW.

        References
        ----------
        power-grid-model, of LF Energy, calculates the flows.
        """
        if not find_spec("power_grid_model"):
            raise missing_extra("`feeder`", "feeder")
        from wattmesh._feeder.check import check_feeder
        from wattmesh._feeder.findings import as_json
        from wattmesh._feeder.network import read_network
        from wattmesh._feeder.section import write_check

        factor = int(integers("power_factor", power_factor, MILLI, 500, MILLI)) / MILLI
        band = int(integers("voltage_band", voltage_band, MILLI, 1, 500)) / MILLI
        if not ((found := read_net_power(self.folder)) and found[0]):
            raise InputError(f"{self.folder}: has no metered day, or has lost its results. Simulate it anew.")
        if not isinstance(places, str | PathLike | Mapping | None):
            raise InputError(f'places is {places!r}. Give a file, or nodes by member, as in {{"mill": 3}}.')
        given = Path(places) if isinstance(places, str | PathLike) else places
        check = check_feeder(found[0], read_network(Path(network)), given, factor, band)
        write_check(self.folder, check)
        return as_json(check)

    def __repr__(self) -> str:
        totals, beside = self._totals, ""
        if totals.buyer:
            beside = f", {self.from_buyer:.2f} of it from the buyer"
        elif totals.is_bounded:
            beside = f", bound {self.bound:.2f}"
        if slots := totals.unmetered_slots.total():
            beside += f", incomplete: {slots:,} unmetered slots"
        return f"<Result: saved {self.saving:.2f} {totals.currency}{beside}>"
