"""The event study, from its table. Import this late: it loads matplotlib."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from freq_psc._common.types import Label
from freq_psc._display.plots import BLUE, GREY, INK, label_outcome, legend_below, new_axes
from freq_psc._display.rounding import level_text

_MOST_BARS = 60  # with more points, intervals are drawn as bands
_MOST_COUNTS = 14  # labels along the top


def event_plot(ax: Axes | None, table: pd.DataFrame, outcome: Label, level: float) -> Axes:
    """Draw the table of `event_study`, with the number of units along the top."""
    ax = new_axes(ax, (7.5, 4.4))
    sides = ((table.index < 0, GREY, "Held-out gap"), (table.index >= 0, BLUE, "Effect"))
    for chosen, colour, name in sides:
        part, after = table[chosen], name == "Effect"
        if part.empty:
            continue
        x = part.index.to_numpy()
        wide = part["simultaneous_lower"], part["simultaneous_upper"]
        labels = [f"{level_text(level)} {kind}" * after for kind in ("simultaneous", "pointwise")]
        if len(table) <= _MOST_BARS:
            ax.bar(x, wide[1] - wide[0], 1, wide[0], color=colour, alpha=0.14, label=labels[0])
            ax.vlines(x, part["lower"], part["upper"], color=colour, label=labels[1])
            ax.plot(x, part["mean"], "o", color=colour if after else INK, markersize=4, label=name)
        else:
            style = {"color": colour, "linewidth": 0}
            ax.fill_between(x, *wide, alpha=0.14, label=labels[0], **style)  # type: ignore[arg-type]
            ax.fill_between(x, part["lower"], part["upper"], alpha=0.3, label=labels[1], **style)  # type: ignore[arg-type]
            ax.plot(x, part["mean"], color=colour if after else INK, linewidth=1, label=name)
    ax.use_sticky_edges = False
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(-0.5, color=GREY, linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(10, integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="Periods since the start", title="Event study")
    label_outcome(ax, outcome)
    legend_below(ax, 4)

    shown = table["n_units"].iloc[:: -(-len(table) // _MOST_COUNTS)]
    top = ax.secondary_xaxis("top")
    top.set_xticks(shown.index, [str(count) for count in shown], fontsize="small", color="#555555")
    top.set_xlabel("Units behind the point", fontsize="small", color="#555555")
    top.tick_params(length=0)
    top.spines["top"].set_visible(False)
    return ax
