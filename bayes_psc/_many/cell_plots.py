"""The plots of a test with several cells. Import this late: it loads matplotlib."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from freq_psc._common.errors import check_level
from freq_psc._display import plots
from freq_psc._display.rounding import chance, level_text

if TYPE_CHECKING:
    from bayes_psc._many.cells_posterior import CellsPosterior, Measure

_NAMES = {"average": "Mean effect", "relative": "Lift", "iroas": "Return on spend"}


def plot_cells(
    test: "CellsPosterior", kind: str | None, ax: Axes | None, level: float
) -> Axes | Figure:
    """See `CellsPosterior.plot`."""
    check_level(level)
    views = {
        "cells": partial(_cells, test, test.measure, level),
        "contrasts": partial(_contrasts, test, level),
        "paths": partial(_paths, test, level),
    }
    if test._defined("iroas"):
        views["iroas"] = partial(_cells, test, "iroas", level)
    if ax is None and kind in views and kind != "paths":
        count = len(test.fits)
        rows = count * (count - 1) // 2 if kind == "contrasts" else count
        ax = plots.new_axes(None, (6.0, min(1.8 + 0.5 * rows, 8)))
    return plots.draw_views(views, kind, ax)


def _cells(test: "CellsPosterior", by: "Measure", level: float, ax: Axes) -> None:
    table = test.effects(by, level)
    for k, ((_, row), best) in enumerate(zip(table.iterrows(), test.prob_best(by), strict=True)):
        colour = plots.PALETTE[k % len(plots.PALETTE)]
        ax.hlines(k, row["lower"], row["upper"], color=colour, linewidth=2)
        ax.plot(row["mean"], k, "o", color=colour)
        ax.annotate(
            f"highest: {chance(best)}",
            (row["mean"], k),
            (0, 7),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )
    plots.label_rows(ax, table.index)
    ax.margins(x=0.12)
    ax.axvline(0, color=plots.GREY, linewidth=0.8)
    ax.set_title(f"{_NAMES[by]} by cell, {level_text(level)} intervals")
    if by == "relative":
        ax.xaxis.set_major_formatter(PercentFormatter(1))


def _contrasts(test: "CellsPosterior", level: float, ax: Axes) -> None:
    table, by = test.contrasts(level=level), test.measure
    if by == "relative":
        table = 100 * table
        ax.set_xlabel("Percentage points")
    title = f"Differences in {_NAMES[by].lower()}, {level_text(level)} intervals"
    plots.forest_plot(ax, {"": table}, title)


def _paths(test: "CellsPosterior", level: float, ax: Axes) -> None:
    """Draw each cell's effect so far: over its counterfactual so far, or else for each period."""
    relative = test.measure == "relative"
    for k, (name, post) in enumerate(test.fits.items()):
        totals, panel = post.cumulative_path(level).drop(columns="sd"), post.panel
        base = np.abs(panel.y[panel.n_pre :].cumsum() - totals["mean"])
        path = totals.div(base if relative else np.arange(1, len(totals) + 1), axis=0)
        x, colour = plots.time_axis(ax, path.index), plots.PALETTE[k % len(plots.PALETTE)]
        ax.fill_between(x, path["lower"], path["upper"], color=colour, alpha=0.15, linewidth=0)
        ax.plot(x, path["mean"], ".-", color=colour, markersize=3, label=plots.shortened(name, 20))
    ax.axhline(0, color=plots.GREY, linewidth=0.8)
    ax.set_title(f"{_NAMES[test.measure]} so far, {level_text(level)} intervals")
    if relative:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    plots.legend_below(ax, 4)
