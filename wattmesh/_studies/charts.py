"""Draws a study's charts."""

from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.figure import Figure

from wattmesh._studies.study import Chart

_MARKED_POINTS = 30


def draw(chart: Chart, folder: Path) -> Path:
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    axes = figure.subplots()
    width = 0.8 / len(chart.series)
    for index, (label, (x, y)) in enumerate(chart.series.items()):
        if isinstance(x[0], str):
            bars = axes.bar(np.arange(len(x)) - 0.4 + (index + 0.5) * width, y, width, label=label)
            axes.bar_label(bars, fmt="{:,.4g}", fontsize=8)
            axes.set_xticks(range(len(x)), [fill(str(name), 72 // len(x)) for name in x])
        else:
            axes.plot(np.asarray(x), y, marker="o" if len(x) <= _MARKED_POINTS else None, label=label)
    axes.set(title=chart.title, xlabel=chart.x_label, ylabel=chart.y_label)
    if chart.log_y:
        axes.set_yscale("log")
    axes.set_axisbelow(True)
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    if len(chart.series) > 1:
        figure.legend(loc="outside lower center", ncols=min(3, len(chart.series)), frameon=False)
    path = folder / f"{chart.file_stem}.png"
    figure.savefig(path, dpi=130)
    return path
