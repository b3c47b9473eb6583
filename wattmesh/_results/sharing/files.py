"""A comparison as a chart, and as a table of all bills."""

import warnings
from collections.abc import Mapping
from io import BytesIO

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from wattmesh._results.csv_files import text_cell
from wattmesh._results.sharing.comparison import RuleResult
from wattmesh_protocol.units import AMOUNT_SCALE, money_text

CHART_FILE = "rules.svg"
BILLS_FILE = "bills.csv"

_MEMBERS_NAMED = 30
_GAIN, _LOSS, _OTHER = "#0072b2", "#d55e00", "#8d9892"


def bills_text(results: Mapping[str, RuleResult], unmetered_slots: Mapping[str, int]) -> bytes:
    rows = [["node", *results, "unmetered_slots"]]
    for name in results["alone"].bills:
        bills = (money_text(result.bills[name]) for result in results.values())
        rows.append([text_cell(name), *bills, str(unmetered_slots.get(name, 0))])
    return "".join(",".join(row) + "\n" for row in rows).encode()


def chart(results: Mapping[str, RuleResult], title: str, currency: str) -> bytes:
    members, image = len(results["alone"].bills), BytesIO()
    heights = [0.8 + 0.27 * len(results), 1.4 + 0.25 * min(members, _MEMBERS_NAMED)]
    # Names stay text, which the viewer draws with its own fonts. A dollar sign begins no formula.
    with rc_context({"svg.fonttype": "none", "text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
        figure.suptitle(title, fontweight="bold")
        grid = figure.add_gridspec(2, height_ratios=heights)
        upper, lower = (figure.add_subfigure(grid[row]) for row in (0, 1))
        _draw_totals(*upper.subplots(1, 3, sharey=True), results=results, currency=currency)
        _draw_members(lower.subplots(), results, currency)
        figure.savefig(image, format="svg", metadata={"Date": None})
    return image.getvalue()


def _draw_totals(*panels: Axes, results: Mapping[str, RuleResult], currency: str) -> None:
    rules = results.values()
    columns: tuple[tuple[str, str, str, list[float]], ...] = (
        (f"Total saving ({currency})", _GAIN, "{:,.2f}", [rule.saving / AMOUNT_SCALE for rule in rules]),
        ("Members who lose", _LOSS, "{:.0f}", [len(rule.losers) for rule in rules]),
        (
            "Unevenness (Gini: 0 is even)",
            _OTHER,
            "{:.2f}",
            [np.nan if r.gini is None else r.gini for r in rules],
        ),
    )
    for axes, (title, colour, number, values) in zip(panels, columns, strict=True):
        axes.bar_label(axes.barh(list(results), values, color=colour), fmt=number, padding=3, fontsize=9)
        axes.set(title=title, xticks=[], xlim=(1.4 * np.nanmin([0, *values]), 1.25 * np.nanmax([1, *values])))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    panels[0].set_ylim(len(results) - 0.5, -0.5)


def _draw_members(axes: Axes, results: Mapping[str, RuleResult], currency: str) -> None:
    names = list(results["alone"].bills)
    if is_crowded := len(names) > _MEMBERS_NAMED:
        names.sort(key=results["alone"].bills.__getitem__)
    savings = np.array([[rule.savings[name] / AMOUNT_SCALE for rule in results.values()] for name in names])
    most = max(0.01, np.abs(savings).max())
    cells = axes.pcolormesh(savings, cmap="RdBu", vmin=-most, vmax=most, rasterized=is_crowded)
    axes.figure.colorbar(cells, label=f"Loss (red) or saving (blue), {currency}", pad=0.02)
    axes.set_xticks(np.arange(len(results)) + 0.5, [rule.replace("-", "-\n") for rule in results], fontsize=9)
    axes.invert_yaxis()
    if is_crowded:
        axes.set(title="Each member's saving", ylabel="Members, from the lowest bill alone down", yticks=[])
        return
    axes.set_title(f"Each member's bill ({currency}), coloured by its saving. A frame marks a loss")
    axes.set_yticks(
        np.arange(len(names)) + 0.5, [n if len(n) <= 24 else f"{n[:12]}…{n[-11:]}" for n in names]
    )
    for column, rule in enumerate(results.values()):
        for row in map(names.index, rule.losers):
            axes.add_patch(Rectangle((column, row), 1, 1, fill=False, edgecolor=_LOSS, linewidth=2))
        for row, name in enumerate(names):
            ink = "white" if abs(savings[row, column]) > 0.6 * most else "black"
            bill = money_text(rule.bills[name])
            axes.text(column + 0.5, row + 0.5, bill, ha="center", va="center", color=ink, fontsize=9)
