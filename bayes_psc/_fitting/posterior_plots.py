"""A posterior's figures. Import this module late: it loads matplotlib."""

from collections.abc import Callable, Mapping

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_psc._results.check import GMMCheck
from bayes_psc._results.prior_check import PriorCheck
from bayes_psc._results.quantities import Quantities
from bayes_psc._results.tables import interval_table
from freq_psc._common.errors import check_level
from freq_psc._display import plots
from freq_psc._display.rounding import level_text
from freq_psc._display.view import View, choose_view


def plot_posterior(
    post: Quantities,
    kind: str | None,
    ax: Axes | None,
    level: float,
    window: int | None,
    checks: Mapping[str, Callable[[float], GMMCheck | PriorCheck]],
) -> Axes | Figure:
    """Draw one view of a posterior, or all that it can give."""
    check_level(level)
    panel, share = post.panel, level_text(level)
    view = choose_view(panel.time, panel.y, panel.n_pre, window)

    def effect(ax: Axes) -> None:
        draws = view.smooth_side(post._paths["effect"])
        table = interval_table(draws, panel.time[panel.n_pre :], level)
        gap = pd.Series(view.smooth(panel.y - post.counterfactual.to_numpy()), panel.time)
        plots.effect_plot(ax, table, f"Effect, {share} interval", panel.outcome, (gap, view))

    def cumulative(ax: Axes) -> None:
        title = f"Cumulative mean effect, {share} interval"
        plots.effect_plot(ax, post.cumulative_path(level), title, panel.outcome)

    views = {
        "counterfactual": lambda ax: draw_counterfactual(post, view, level, ax),
        "effect": effect,
        "cumulative": cumulative,
        "weights": lambda ax: plots.weights_plot(
            ax, post._block_table("weights", level), panel.W, level
        ),
    }

    def checked(name: str) -> Callable[[Axes], Axes]:
        return lambda ax: checks[name](level).plot(ax)

    views |= {name: checked(name) for name in checks}
    return plots.draw_views(views, kind, ax)


def draw_counterfactual(post: Quantities, view: View, level: float, ax: Axes | None) -> Axes:
    """Draw the outcome against its counterfactual, with both bands."""
    ax, panel = plots.new_axes(ax), post.panel
    table = smoothed_counterfactual(post, view, level)
    plots.counterfactual_plot(ax, table, view, panel.treated, panel.outcome, level)
    return ax


def smoothed_counterfactual(post: Quantities, view: View, level: float) -> pd.DataFrame:
    """As `counterfactual_path`, from smoothed draws, so that the bands are those of the means."""
    mean, predicted = (
        interval_table(view.smooth(post._paths[name]), post.panel.time, level)
        for name in ("counterfactual", "predicted")
    )
    bands = predicted[["lower", "upper"]].add_prefix("predicted_")
    return mean.join(bands).assign(observed=post.panel.y)
