"""Plots drawn from tidy tables. Import this module late: it loads matplotlib."""

from collections.abc import Callable, Mapping
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from freq_psc._errors import PanelError, check_choice

INK, BLUE, ORANGE, GREY = "#1a1a1a", "#0072b2", "#d55e00", "#8c8c8c"
PALETTE = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
MAX_ROW_LABELS = 60


def literal(label: Any) -> str:
    """Keep a user's label as text: matplotlib reads a pair of dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def new_axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.0)) -> Axes:
    """Return `ax`, or the axes of a new figure, in the library's plain style."""
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def row_axes(ax: Axes | None, rows: int) -> Axes:
    """Return `ax`, or new axes tall enough to label the rows of a forest plot."""
    return new_axes(ax, (7.5, 1.6 + 0.2 * min(rows, MAX_ROW_LABELS)))


def draw_views(
    views: Mapping[str, Callable[[Axes], Any]], kind: str | None, ax: Axes | None
) -> Axes | Figure:
    """Draw one named view and return its axes, or all of them and return the figure.

    Given axes and no `kind`, the first view is drawn.
    """
    if kind is None and ax is None:
        first, *rest = views
        rows = [[first, first]] + [(rest[i : i + 2] * 2)[:2] for i in range(0, len(rest), 2)]
        layout: Any = rows
        figure, axes = plt.subplot_mosaic(
            layout, figsize=(10, 3.2 * len(rows)), layout="constrained"
        )
        for name, view in views.items():
            view(new_axes(axes[name]))
        return figure
    if ax is not None and not isinstance(ax, Axes):
        raise PanelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    kind = kind or next(iter(views))
    check_choice("kind", kind, list(views))
    ax = new_axes(ax)
    views[kind](ax)
    return ax


def time_axis(ax: Axes, time: pd.Index) -> Any:
    """Set up the x axis for these periods and return their coordinates."""
    ax.set_xlabel(literal(time.name or "time"))
    if isinstance(time, pd.PeriodIndex):
        time = time.to_timestamp()
    if isinstance(time, pd.DatetimeIndex):
        locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
        return time.tz_localize(None).to_numpy()
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    return time.to_numpy()


def band(ax: Axes, x: Any, lower: Any, upper: Any, alpha: float, label: str = "") -> None:
    """Shade an interval over time; a single period gets a bar."""
    if len(x) == 1:
        ax.vlines(x, lower, upper, color=BLUE, alpha=alpha, linewidth=10, label=label)
    else:
        ax.fill_between(x, lower, upper, color=BLUE, alpha=alpha, linewidth=0, label=label)


def counterfactual_plot(
    ax: Axes, table: pd.DataFrame, n_pre: int, treated: Any, outcome: Any, level: float
) -> None:
    """Draw `observed` against `mean`, with `lower`/`upper` and any `predicted_*` band."""
    x = time_axis(ax, table.index)
    if "predicted_lower" in table:
        low, high = table["predicted_lower"], table["predicted_upper"]
        band(ax, x, low, high, 0.14, f"{level:.0%} prediction")
    band(ax, x, table["lower"], table["upper"], 0.28, f"{level:.0%} interval of the mean")
    ax.plot(x, table["mean"], color=BLUE, label="Counterfactual")
    ax.plot(x, table["observed"], color=INK, label="Observed")
    ax.axvline(x[n_pre], color=GREY, linestyle=":")
    ax.set(ylabel=literal(outcome), title=f"{literal(treated)}: observed and counterfactual")
    ax.legend(frameon=False, fontsize="small")


def paths_plot(ax: Axes, panel: Any, paths: pd.DataFrame) -> None:
    """Draw a panel's outcome against a counterfactual in each column."""
    x = time_axis(ax, panel.time)
    ax.plot(x, panel.y, color=INK, linewidth=2, label="Observed")
    for k, name in enumerate(paths):
        style, colour = ("-", "--", "-.", ":")[k % 4], PALETTE[k % len(PALETTE)]
        ax.plot(x, paths[name], style, color=colour, label=literal(name), zorder=2 + 1 / (k + 1))
    ax.axvline(x[panel.n_pre], color=GREY, linestyle=":")
    ax.set(ylabel=literal(panel.outcome), title=f"{literal(panel.treated)}: counterfactuals")
    ax.legend(frameon=False, fontsize="small")


def effect_plot(
    ax: Axes, table: pd.DataFrame, title: str, outcome: Any, gap: pd.Series | None = None
) -> None:
    """Draw a post-period path (`mean`, `lower`, `upper`), over the observed gap if given."""
    x = time_axis(ax, table.index)
    band(ax, x, table["lower"], table["upper"], 0.25)
    ax.plot(x, table["mean"], color=BLUE, marker="o" if len(x) == 1 else "", label="Mean effect")
    if gap is not None:
        size = 4 if len(gap) < 200 else 1.5
        ax.plot(
            time_axis(ax, gap.index), gap, ".", color=INK, markersize=size, label="Observed gap"
        )
        ax.axvline(x[0], color=GREY, linestyle=":")
        ax.legend(frameon=False, fontsize="small")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(ylabel=literal(outcome), title=title)


def forest_plot(ax: Axes, tables: Mapping[str, pd.DataFrame], title: str) -> None:
    """Draw a point and interval (`mean`, `lower`, `upper`) for each row of each table."""
    for k, (name, table) in enumerate(tables.items()):
        y = np.arange(len(table)) + 0.25 * (k - (len(tables) - 1) / 2)
        colour = PALETTE[k % len(PALETTE)]
        ax.hlines(y, table["lower"], table["upper"], color=colour)
        ax.plot(table["mean"], y, "os"[k % 2], color=colour, markersize=4, label=literal(name))
    label_rows(ax, table.index)
    ax.set_title(title)
    ax.axvline(0, color=GREY, linewidth=0.8)
    if len(tables) > 1:
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def highlight_rows(ax: Axes, table: pd.DataFrame, rows: list[int]) -> None:
    """Redraw some rows of a forest plot in the accent colour."""
    part = table.iloc[rows]
    ax.hlines(rows, part["lower"], part["upper"], color=ORANGE, linewidth=2)
    ax.plot(part["mean"], rows, "D", color=ORANGE, markersize=5)


def pooled_plot(
    ax: Axes | None, units: Mapping[str, pd.DataFrame], pooled: Mapping[str, Any]
) -> Axes:
    """Draw the units' effects under each pooled result, which has `att` and `interval`."""
    columns = ["mean", "lower", "upper"]
    top = pd.DataFrame([(one.att, *one.interval()) for one in pooled.values()], [*pooled], columns)
    tables = {name: pd.concat([top * np.nan, table[columns]]) for name, table in units.items()}
    ax = row_axes(ax, len(units) * len(next(iter(tables.values()))))
    forest_plot(ax, tables, "Average effect by unit, 95% intervals")
    highlight_rows(ax, top, list(range(len(top))))
    return ax


def label_rows(ax: Axes, labels: pd.Index) -> None:
    """Name the rows from the top down, skipping some where there are too many to read."""
    shown = range(0, len(labels), -(-len(labels) // MAX_ROW_LABELS))
    size = "small" if len(labels) > 12 else "medium"
    names = [literal(labels[i]) for i in shown]
    ax.set_yticks(shown, [n if len(n) <= 45 else n[:43] + "…" for n in names], fontsize=size)
    ax.set_ylim(len(labels) - 0.5, -0.5)
