"""Xiao et al.: prosumers as their own retailer, against a fixed retailer and a central planner."""

import operator
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wattmesh._studies import retail_day
from wattmesh._studies.retail_day import DayCosts
from wattmesh._studies.retail_homes import DAY, april_tariffs, paper_households, with_ratio
from wattmesh._studies.study import Chart, Figure, Findings, Study, StudyOptions
from wattmesh_orchestrator.retail.prices import retail_price, surplus_price
from wattmesh_orchestrator.scheduling.household import Household
from wattmesh_protocol.retail_terms import RetailTerms
from wattmesh_protocol.units import PRICE_SCALE, Floats, Ints

PLAYERS = 100
SEEDS = 20
KINDS = {"prosumer": slice(PLAYERS // 2), "end-user": slice(PLAYERS // 2, None)}

_RATIOS = (0.5, 0.75, 1.0, 1.5, 2.0)
_PUBLISHED_SECONDS = {100: 3.7, 250: None, 500: 26.6, 1000: 100.3}
_LIMIT_KW = 400
_POOL, _FIXED, _CENTRAL = "pool", "fixed retailer", "central"
_ZERO_COST, _PAPER, _LIMITED = "pool, zero-cost rule", "paper's loop and rule", f"pool, {_LIMIT_KW} kW limit"
_TERMS = {
    _POOL: RetailTerms(),
    _LIMITED: RetailTerms(connection_w=1000 * _LIMIT_KW),
    _ZERO_COST: RetailTerms(zero_cost=True),
    _PAPER: RetailTerms(loop="paper", zero_cost=True),
}
# A prosumer's and an end-user's cost, and the peak load.
_PUBLISHED = {
    _POOL: (0.62, 2.14, 370.07),
    _PAPER: (0.62, 2.14, 370.07),
    _FIXED: (1.16, 2.63, 390.03),
    _CENTRAL: (0.55, 2.18, 395.91),
}
_ASSUMPTIONS = (
    "50 prosumers and 50 end-users have the appliances and vehicles of Tables I to V, in hourly slots.",
    "The wholesale price is each hour's mean over April 2017 in DK2 (Energinet, Energi Data Service).",
    "In every case the outside world sells 0.015 EUR/kWh above it and buys as far below. The paper lets its "
    "pool trade at the wholesale price itself, which is worth more.",
    "The paper gives no irradiance curve: here it is a squared sine from 03:00 to 19:00, up to 900 W/m2.",
    "Nor does it give a vehicle's charge: here it starts half full, with a floor of a fifth.",
    "All days are alike. Figures are for the second, and risk budgets are as after a week of them.",
    "A window moves as a whole by its deviation. A task that cannot be split ends by midnight.",
    "Plans allow for 5 of 1,000 scenarios of generation and demand. Bills are for the expected day.",
    "The central planner schedules all homes for the least cost; the paper's schedules only the prosumers.",
)


class Convergence(NamedTuple):
    gap: float
    """The final plans' cost above a bound on the central optimum, as a share of it."""
    swing: float
    """The range of the cost over the last five rounds, as the same share."""

    @property
    def converged(self) -> bool:
        return self.gap <= 0.03 and self.swing <= 0.005


def convergence(seed: int) -> Convergence:
    households = paper_households(PLAYERS, seed)
    plans, bills = retail_day.iterate(retail_day.own_days(households), RetailTerms())
    bound = retail_day.central_bound(households)
    return Convergence(retail_day.community_bill(plans) / bound - 1, float(np.ptp(bills[-5:])) / bound)


def iteration_seconds(players: int, seed: int) -> float:
    """The processor time of all members together, from their own plans to those that they agree on."""
    members = retail_day.own_days(paper_households(players, seed))
    began = time.process_time()
    retail_day.iterate(members, RetailTerms())
    return time.process_time() - began


def _pool_day(households: Sequence[Household]) -> DayCosts:
    return retail_day.play_day(retail_day.own_days(households), RetailTerms())


def run(options: StudyOptions) -> Study:
    members = retail_day.own_days(households := paper_households(PLAYERS, options.seed))
    # Played first, so that the workers inherit compiled code.
    cases = {name: retail_day.play_day(members, terms) for name, terms in _TERMS.items()}
    jobs: dict[Any, Callable[[], Any]] = {_CENTRAL: partial(retail_day.with_central_planner, households)}
    for players in _PUBLISHED_SECONDS:
        jobs["seconds", players] = partial(iteration_seconds, players, options.seed)
    for kind, who in KINDS.items():
        for ratio in _RATIOS:
            changed = households.copy()
            changed[who] = [with_ratio(household, ratio) for household in households[who]]
            jobs[kind, ratio] = partial(_pool_day, changed)
    for seed in range(SEEDS):
        jobs["seed", seed] = partial(convergence, options.seed + seed)
    done = dict(zip(jobs, options.sweep(operator.call, list(jobs.values())), strict=True))

    cases = {_FIXED: retail_day.with_fixed_retailer(members), _CENTRAL: done[_CENTRAL], **cases}
    bound = retail_day.central_bound(households)
    seconds = {players: done["seconds", players] for players in _PUBLISHED_SECONDS}
    sweeps = {kind: [done[kind, ratio] for ratio in _RATIOS] for kind in KINDS}
    histories = {name: retail_day.iterate(members, _TERMS[name])[1] for name in (_POOL, _PAPER)}
    targets = _target_figures(cases, bound, [done["seed", seed] for seed in range(SEEDS)])
    figures = *_case_figures(cases), *targets, *_time_figures(seconds), *_sweep_figures(sweeps)
    charts = [*_case_charts(cases), *_sweep_charts(sweeps), _convergence_chart(histories, cases, bound)]
    time_series = {"all members together": (list(seconds), list(seconds.values()))}
    charts.append(Chart("retail-time", "Computing time of the iteration", "Players", "Seconds", time_series))
    return Study("The retail pool (Xiao et al.)", _ASSUMPTIONS, [*figures, *charts])


def _cost(outcome: DayCosts, kind: str) -> float:
    return float(outcome.bills[KINDS[kind]].mean())


def _peak_kw(rows_wh: Ints) -> float:
    return float(rows_wh.sum(axis=0).max()) / 1000


def _retail_prices(outcome: DayCosts, terms: RetailTerms) -> Floats:
    meter, net_wh = april_tariffs(), outcome.net_wh.astype(np.float64)
    import_price, export_price = meter.import_price / 1.0, meter.export_price / 1.0
    surplus_wh, demand_wh = np.maximum(-net_wh, 0).sum(axis=0), np.maximum(net_wh, 0).sum(axis=0)
    spare_price = surplus_price(terms, import_price, export_price)
    return retail_price(surplus_wh, demand_wh, spare_price, import_price) / PRICE_SCALE


def _case_figures(cases: Mapping[str, DayCosts]) -> Findings:
    for name, outcome in cases.items():
        prosumer, end_user, peak = _PUBLISHED.get(name, (None, None, None))
        drawn = f"at most {_peak_kw(outcome.net_wh):.0f} kW drawn from outside"
        yield Figure(f"Prosumer's cost, {name} (EUR a day)", prosumer, _cost(outcome, "prosumer"))
        yield Figure(f"End-user's cost, {name} (EUR a day)", end_user, _cost(outcome, "end-user"))
        yield Figure(f"Peak load, {name} (kW)", peak, _peak_kw(outcome.load_wh), drawn)


def _target_figures(cases: Mapping[str, DayCosts], bound: float, seeds: Sequence[Convergence]) -> Findings:
    pool, fixed = cases[_POOL], cases[_FIXED]
    for kind, published in zip(KINDS, (0.54, 0.49), strict=True):
        saving = _cost(fixed, kind) - _cost(pool, kind)
        yield Figure(
            f"Saving of each {kind} on the fixed retailer (EUR a day)", published, saving, "on average"
        )
    dearer = pool.bills - fixed.bills
    note = f"by at most {max(0, dearer.max()):.3f} EUR a day"
    yield Figure("Members who pay more than with the fixed retailer", None, int((dearer > 0).sum()), note)
    for name in (_POOL, _LIMITED, _PAPER, _FIXED):
        above = 100 * (cases[name].bills.sum() / bound - 1)
        yield Figure(f"Cost above the central optimum, {name} (%)", None, above)
    lower = 100 * (1 - _peak_kw(pool.load_wh) / _peak_kw(fixed.load_wh))
    yield Figure("Peak below the fixed retailer's (%)", 5.1, lower, "with no limit set")
    note = "within 3% of the optimum, and moving less than 0.5% in the last five rounds"
    yield Figure(f"Seeds that converge, of {SEEDS}", None, sum(seed.converged for seed in seeds), note)
    yield Figure(
        "Mean cost above the optimum over the seeds (%)", None, 100 * sum(s.gap for s in seeds) / SEEDS
    )
    yield Figure("Most cost above the optimum over the seeds (%)", None, 100 * max(s.gap for s in seeds))


def _time_figures(seconds: Mapping[int, float]) -> Findings:
    note = "processor time of all members together"
    for n in seconds:
        yield Figure(f"Time for {n:,} players (s)", _PUBLISHED_SECONDS[n], seconds[n], note)
    yield Figure(
        "Time for 1,000 players over that for 100", 27.1, seconds[1000] / seconds[100], "10 is linear"
    )


def _sweep_figures(sweeps: Mapping[str, Sequence[DayCosts]]) -> Findings:
    name = f"Rise in cost as the inflexible ratio goes from {_RATIOS[0]} to {_RATIOS[-1]}"
    for kind, swept in sweeps.items():
        rise = _cost(swept[-1], kind) - _cost(swept[0], kind)
        yield Figure(f"{name}, {kind}s (EUR a day)", None, rise, "the paper finds a rise")


def _case_charts(cases: Mapping[str, DayCosts]) -> Findings:
    hours, kinds = list(range(DAY.slots)), list(KINDS)
    costs = {name: (kinds, [round(_cost(case, kind), 2) for kind in kinds]) for name, case in cases.items()}
    loads = {
        name: (hours, (cases[name].load_wh.sum(axis=0) / 1000).tolist())
        for name in (_FIXED, _CENTRAL, _POOL, _LIMITED)
    }
    prices = {
        name: (hours, _retail_prices(cases[name], _TERMS[name]).tolist()) for name in (_POOL, _ZERO_COST)
    }
    prices[_FIXED] = hours, (april_tariffs().import_price / PRICE_SCALE).tolist()
    yield Chart("retail-costs", "What a household pays", "", "EUR a day", costs)
    yield Chart("retail-load", "Load of all households", "Hour", "kW", loads)
    yield Chart("retail-price", "What a buyer pays for a kWh", "Hour", "EUR", prices)


def _sweep_charts(sweeps: Mapping[str, Sequence[DayCosts]]) -> Findings:
    x_label, base = "Inflexible to flexible load, relative to the base case", _RATIOS.index(1)
    costs = {
        f"{payer} ({kind}s vary)": (
            _RATIOS,
            [_cost(each, payer) - _cost(swept[base], payer) for each in swept],
        )
        for kind, swept in sweeps.items()
        for payer in KINDS
    }
    prices = {
        f"{kind}s vary": (_RATIOS, [float(_retail_prices(each, RetailTerms()).mean()) for each in swept])
        for kind, swept in sweeps.items()
    }
    yield Chart("retail-flexibility-cost", "What flexibility is worth", x_label, "Change in EUR a day", costs)
    yield Chart(
        "retail-flexibility-price", "Flexibility and the mean retail price", x_label, "EUR a kWh", prices
    )


def _convergence_chart(
    histories: Mapping[str, list[float]], cases: Mapping[str, DayCosts], bound: float
) -> Chart:
    series = {name: (list(range(1, len(bills) + 1)), bills) for name, bills in histories.items()}
    ends = [1, max(map(len, histories.values()))]
    series[_FIXED] = (ends, [float(cases[_FIXED].bills.sum())] * 2)
    series["central optimum"] = (ends, [bound] * 2)
    return Chart("retail-convergence", "The community's cost, round by round", "Round", "EUR a day", series)
