"""The figures that only a report has. Import this module late: it loads matplotlib."""

import pandas as pd
from matplotlib.axes import Axes

from bayes_psc._fitting.posterior import Posterior
from bayes_psc._fitting.posterior_plots import draw_counterfactual, smoothed_counterfactual
from freq_psc._display import plots
from freq_psc._display.rounding import level_text
from freq_psc._display.view import View, choose_view


def lead(post: Posterior, view: View, level: float) -> Axes:
    """Draw what happened against what was expected, with one band and plain words."""
    ax, table = plots.new_axes(None, (5.9, 3.7)), smoothed_counterfactual(post, view, level)
    x, observed = plots.time_axis(ax, table.index), view.smooth(post.panel.y)
    before, after = slice(view.n_pre + 1), slice(view.n_pre, None)
    low, high = (table[f"predicted_{end}"].to_numpy()[after] for end in ("lower", "upper"))
    expected, single = table["mean"].to_numpy(), post.panel.n_post == 1
    ax.plot(x, observed, color=plots.INK, linewidth=1.8, label="Observed", zorder=3)
    ax.plot(x[before], expected[before], "--", color=plots.BLUE, linewidth=1.2, label="Comparison")
    dot = "o" if single else ""
    ax.plot(
        x[after],
        expected[after],
        marker=dot,
        color=plots.BLUE,
        linewidth=2,
        label="Expected without it",
    )
    plots.band(ax, x[after], low, high, 0.18, f"{level_text(level)} range")
    plots.label_outcome(ax, post.panel.outcome)
    plots.frame_view(ax, x, view, observed, expected, low, high)
    late = bool(view.n_pre - view.first > 0.7 * (len(x) - view.first))
    ax.annotate(
        "Intervention",
        (x[view.n_pre], 1),
        (0, 3),
        ("data", "axes fraction"),
        "offset points",
        ha="right" if late else "center",
        fontsize="small",
    )
    ax.grid(axis="y", color="#e8eaed", linewidth=0.8)
    ax.set(xlabel="", axisbelow=True)
    plots.legend_below(ax, title=view.remark)
    return ax


def whole_series(post: Posterior, level: float) -> Axes:
    """Draw every period, with both bands."""
    panel = post.panel
    view = choose_view(panel.time, panel.y, panel.n_pre, whole=True)
    return draw_counterfactual(post, view, level, None)


def estimates(table: pd.DataFrame, level: float) -> Axes:
    """Draw each estimator's interval for the average effect, under the posterior's."""
    ax = plots.new_axes(None, (7, 1.2 + 0.35 * len(table)))
    plots.forest_plot(ax, {"": table}, f"Average effect, {level_text(level)} intervals")
    plots.highlight_rows(ax, table, [0])
    return ax
