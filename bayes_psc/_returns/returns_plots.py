"""The plots of `Returns`. Import this module late: it loads matplotlib."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_psc._results.tables import interval_table
from freq_psc._display import plots
from freq_psc._display.rounding import chance, level_text
from freq_psc._display.view import choose_view

if TYPE_CHECKING:
    from bayes_psc._returns.returns_result import Returns

_BINS = 50
_SHOWN = (0.002, 0.998)  # the quantiles between which a ratio's long tails are cut


def plot_returns(returns: "Returns", kind: str | None, ax: Axes | None) -> Axes | Figure:
    """See `Returns.plot`."""
    return plots.draw_views(views(returns), kind, ax)


def views(returns: "Returns") -> dict[str, Callable[[Axes], None]]:
    """Return the views that this result has, by name."""
    drawers = {"payback": _payback}
    if not np.isnan(returns.iroas):
        drawers = {"iroas": _posterior} | drawers
    if "spend" in returns._by_period:
        drawers["spend"] = _spend
    return {name: partial(draw, returns) for name, draw in drawers.items()}


def _posterior(returns: "Returns", ax: Axes) -> None:
    draws, limit = returns.draws["iroas"].to_numpy(), returns.break_even
    low, high = np.quantile(draws, _SHOWN)
    width = (high - low) / _BINS or 1.0
    edges = limit + width * (np.floor((low - limit) / width) + np.arange(_BINS + 2))
    for side, colour in ((draws <= limit, plots.GREY), (draws > limit, plots.BLUE)):
        ax.stairs(np.histogram(draws[side], edges)[0], edges, fill=True, color=colour, alpha=0.45)
    iroas, top = returns._rounded("iroas"), ax.get_ylim()[1]
    label = f"Estimate and {level_text(returns.level)} interval"
    ends = [[iroas.mean - iroas.lower], [iroas.upper - iroas.mean]]
    ax.errorbar(iroas.mean, 0.04 * top, xerr=np.abs(ends), fmt="o", color=plots.INK, label=label)
    ax.axvline(limit, color=plots.ORANGE, linestyle="--", label=f"Break-even, {limit:.4g}")
    outcome = plots.shortened(returns._panel.outcome, 30)
    ax.set(xlabel=f"iROAS: {outcome} for each unit of spend")
    ax.set_title(f"Chance of a return above break-even: {chance(returns.prob_break_even)}")
    ax.yaxis.set_visible(False)
    ax.spines["left"].set_visible(False)
    plots.legend_below(ax)


def _payback(returns: "Returns", ax: Axes) -> None:
    panel, running = returns._panel, returns._outcome_paths.cumsum(axis=1)
    time = returns._by_period.index[panel.n_pre :]
    table, x = interval_table(running, time, returns.level), plots.time_axis(ax, time)
    dot = "o" if len(x) == 1 else ""
    share = f"{level_text(returns.level)} interval"
    plots.band(ax, x, table["lower"], table["upper"], 0.25, share)
    ax.plot(x, table["mean"], color=plots.BLUE, marker=dot, label="Added outcome")
    needed = returns.break_even * returns._spend_path.cumsum()
    even = "" if "spend" in returns._by_period else ", if spent evenly"
    ax.plot(x, needed, "--", color=plots.ORANGE, marker=dot, label=f"Break-even{even}")
    if returns.cooldown:
        last = x[returns.n_campaign - 1]
        ax.axvspan(last, x[-1], color=plots.GREY, alpha=0.12, linewidth=0, label="Cool-down")
    ax.axhline(0, color=plots.GREY, linewidth=0.8)
    plots.label_outcome(ax, panel.outcome)
    ax.set_title("Running total against break-even")
    plots.legend_below(ax)


def _spend(returns: "Returns", ax: Axes) -> None:
    panel, table = returns._panel, returns._by_period
    x = plots.time_axis(ax, table.index)
    view = choose_view(table.index, table["spend"].to_numpy(), panel.n_pre)
    shown = view.smooth_table(table)
    ax.plot(x, shown["spend"], color=plots.INK, label="Observed")
    ax.plot(x, shown["baseline"], "--", color=plots.BLUE, label="Without the test")
    plots.label_outcome(ax, panel.spend)
    plots.frame_view(ax, x, view, shown["spend"], shown["baseline"])
    ax.set_title("Spend in the treated markets")
    plots.legend_below(ax, title=view.remark)
