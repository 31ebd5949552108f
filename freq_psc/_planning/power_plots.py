"""Power curves, from a tidy table. Import this late: it loads matplotlib."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from freq_psc._display.plots import INK, ORANGE, PALETTE, literal, new_axes

_AXES = {"lift": "Lift", "spend": "Spend", "iroas": "Return for each unit of spend (iROAS)"}


def power_plot(
    ax: Axes | None,
    curves: pd.DataFrame,
    names: Mapping[Hashable, str],
    best: Hashable,
    detectable: float,
    power: float,
) -> Axes:
    """Draw a power curve for each column, in colour for those with `names`.

    The index is named "lift", "spend" or "iroas".
    """
    ax = new_axes(ax, (7.5, 4.4))
    x, colours = curves.index.to_numpy(), np.resize(np.delete(PALETTE, 1), len(names))
    for k, column in enumerate(c for c in curves if c not in names):
        ax.plot(x, curves[column], color="#d4d4d4", linewidth=1, label="Other groups" * (k == 0))
    for (column, name), colour in zip(names.items(), colours, strict=True):
        label = literal(name if len(name) <= 50 else f"{name[:30]}… {name[name.rindex(';') + 2 :]}")
        colour, width = (ORANGE, 2.5) if column == best else (colour, 1.5)
        ax.plot(x, curves[column], color=colour, linewidth=width, label=label)
    ax.plot([0, detectable, detectable], [power, power, 0], ":", color=INK, linewidth=1)
    by = str(curves.index.name)
    ax.xaxis.set_major_formatter("{x:,.12g}")
    for axis in (ax.yaxis, ax.xaxis) if by == "lift" else (ax.yaxis,):
        axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.set(xlabel=_AXES[by], ylabel="Chance of detection", title="Power in the held-out periods")
    ax.set(xlim=(0, x[-1]), ylim=(0, 1.02))
    ax.legend(edgecolor="none", framealpha=0.9, fontsize="small", loc="lower right")
    return ax
