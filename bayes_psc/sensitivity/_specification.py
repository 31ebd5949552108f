"""The effect under other reasonable specifications, as one curve."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from bayes_psc._fitting.posterior import Posterior, check_posterior
from bayes_psc._fitting.run import FitOptions
from bayes_psc._likelihood.quasi import ENOUGH_CONTROLS, Noise
from bayes_psc.sensitivity._analysis import Sweep, identity, judge_sweep, refit, sweep
from freq_psc import Panel, PanelError
from freq_psc._common.errors import check_choice
from freq_psc.seam import (
    Changes,
    Estimate,
    ModelOptions,
    allowed_methods,
    applicable,
    as_labels,
    estimate_of,
    period_text,
    proxy_cells,
    suited,
    switch_method,
    trend_name,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("donors", "proxies", "roles", "window", "noise", "weighting", "trend", "method")
_MOST_PROMOTED = 5
_MOST_LEFT_OUT = 10  # with donors="all"
Item = TypeVar("Item")


class SpecificationCurve(Sweep):
    """`table` has a row for each `kind` and `change`, with the posterior's and GMM's intervals."""

    def _draw(self, ax: "Axes | None") -> "Axes":
        from freq_psc._display import plots

        ax = plots.new_axes(ax, (8, 4.5))
        rows = self.table.dropna(subset="att").sort_values("att")
        x = np.arange(len(rows), dtype=float)
        ax.vlines(x + 0.3, rows["gmm_lower"], rows["gmm_upper"], color="#c4c4c4", linewidth=1)
        ax.plot(x + 0.3, rows["gmm_att"], "_", color=plots.GREY, markersize=4, label="GMM")
        colours = (plots.INK, *plots.PALETTE, "#7b3294", "#8c510a")
        for kind, colour, mark in zip(("base", *KINDS), colours, "Dos^vP*Xp", strict=True):
            part = (rows["kind"] == kind).to_numpy()
            if part.any():
                ax.vlines(x[part], rows["lower"][part], rows["upper"][part], color=colour)
                ax.plot(x[part], rows["att"][part], mark, color=colour, markersize=5, label=kind)
        ax.axhline(0, color=plots.INK, linewidth=0.8)
        ax.set(xticks=[], xlabel="Specifications, by their effect", ylabel="Average effect")
        plots.legend_below(ax, 4)
        return ax


def specification_curve(
    post: Posterior,
    vary: Sequence[str] | str = KINDS,
    *,
    level: float = 0.95,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> SpecificationCurve:
    """Refit with one thing changed at a time. Changes that the method does not take are left out.

    Parameters
    ----------
    post : Posterior
    vary : one or more of the following
        "donors" and "proxies" leave each out in turn. "roles" makes each donor a proxy, and
        each of the five proxies that track the treated unit best a donor. With ``donors="all"``,
        "donors" leaves out each of the ten that add most, and "roles" tries ``donors="auto"``.
        "window" drops the first sixth, third and half of the pre periods. "noise", "weighting"
        and "trend" try the other options, and "method" the other methods that the panel allows.
    level : float
        Of the intervals.
    n_jobs : int, optional
        joblib's workers.
    progressbar : bool

    Returns
    -------
    SpecificationCurve
        Beside `table` and `finding`, `n_agreeing` of its `n_fitted` rows share the fit's
        conclusion.

    References
    ----------
    Simonsohn, Simmons and Nelson (2020), "Specification curve analysis".

    Examples
    --------
    >>> import bayes_psc, freq_psc
    >>> panel = freq_psc.datasets.california().replace(donors="all")
    >>> post = bayes_psc.fit(panel, sampler="exact", seed=1)
    >>> curve = bayes_psc.sensitivity.specification_curve(post, "window", progressbar=False)
    >>> curve.table["change"].tolist()
    ['as fitted', 'from 1973', 'from 1976', 'from 1979']
    """
    check_posterior(post)
    fitted, rows, makers = estimate_of(post.gmm), [], []
    for kind in as_labels(vary):
        check_choice("vary", kind, KINDS)
        for name, roles in _panel_changes(fitted, kind):
            rows.append((kind, name))
            makers.append(partial(_recast, post, roles))
        for name, options in _model_changes(fitted, post.noise, kind):
            rows.append((kind, name))
            makers.append(partial(refit, post, **options))
    if not rows:
        raise PanelError(
            f"The {fitted.title} method has nothing to vary under vary={vary!r} on this panel. "
            "Leave vary out."
        )
    table = sweep([partial(identity, post), *makers], "Specifications", level, n_jobs, progressbar)
    table.insert(0, "kind", ["base", *(kind for kind, _ in rows)])
    table.insert(1, "change", ["as fitted", *(name for _, name in rows)])
    judged = judge_sweep(table, "specifications", "ways to set up the analysis", level)
    return SpecificationCurve("Specification curve", table, *judged)


def _recast(post: Posterior, roles: Changes) -> Posterior:
    panel = post.panel.replace(**roles)
    named = suited(estimate_of(post.gmm).options, panel).weighting_proxies
    return refit(post, panel, weighting_proxies=named)


def _panel_changes(fitted: Estimate, kind: str) -> Iterator[tuple[str, Changes]]:
    panel = fitted.panel
    if kind == "window":
        for first in sorted({panel.n_pre // share for share in (6, 3, 2)} - {0}):
            yield f"from {period_text(panel.time[first])}", {"begin": panel.time[first]}
    elif panel.cross_fitted and kind == "donors":
        parts = np.abs(fitted.theta[: len(panel.donors)]) * np.abs(panel.W).mean(axis=0)
        for j in np.argsort(-parts, kind="stable")[:_MOST_LEFT_OUT]:
            yield f"without {panel.donors[j]}", {"exclude": [panel.donors[j]]}
    elif panel.cross_fitted and kind == "roles":
        yield "automatic donors", {"donors": "auto"}
    elif not panel.cross_fitted and (kind == "donors" or _uses_proxies(fitted)):
        yield from _role_changes(panel, kind)


def _uses_proxies(fitted: Estimate) -> bool:
    return applicable(fitted.panel, fitted.options, proxy_components=1)


def _without(items: Sequence[Item], item: object) -> list[Item]:
    return [other for other in items if other != item]


def _role_changes(panel: Panel, kind: str) -> Iterator[tuple[str, Changes]]:
    units = [unit for unit, column in proxy_cells(panel) if column == panel.outcome]
    series = [cell for cell in proxy_cells(panel) if cell[1] != panel.outcome]
    same = Changes(proxies=units, proxy_series=series)
    if kind == "donors":
        for donor in panel.donors:
            yield f"without {donor}", same | {"donors": _without(panel.donors, donor)}
    elif kind == "proxies":
        for label, cell in zip(panel.proxies, proxy_cells(panel), strict=True):
            rest = Changes(proxies=_without(units, label), proxy_series=_without(series, cell))
            yield f"without {label}", rest
    elif kind == "roles":
        for donor in panel.donors:
            moved = Changes(donors=_without(panel.donors, donor), proxies=[*units, donor])
            yield f"{donor} as a proxy", same | moved
        distances = np.std((panel.Z[:, : len(units)] - panel.y[:, None])[: panel.n_pre], axis=0)
        for unit in (units[j] for j in np.argsort(distances)[:_MOST_PROMOTED]):
            moved = Changes(donors=[*panel.donors, unit], proxies=_without(units, unit))
            yield f"{unit} as a donor", same | moved


def _model_changes(fitted: Estimate, noise: str, kind: str) -> Iterator[tuple[str, FitOptions]]:
    panel, options = fitted.panel, fitted.options
    if kind == "noise":
        for other in _without(_noises(fitted), noise):
            yield f"{other} noise", {"noise": other}
    elif kind == "method":
        for method in _without(allowed_methods(panel), options.method):
            changes = cast(FitOptions, switch_method(panel, options, method))
            yield f"{method.replace('_', ' ')} method", changes
    elif kind in ("weighting", "trend"):
        choices = _without(("2sls", "identity", "efficient"), options.weighting_name)
        if kind == "trend":
            shapes = ("constant", "linear", "quadratic")[: panel.n_post]
            choices = _without(shapes, trend_name(options.trend, panel))
        for choice in choices:
            if applicable(panel, options, **cast(ModelOptions, {kind: choice})):
                yield f"{choice} {kind}", cast(FitOptions, {kind: choice})


def _noises(fitted: Estimate) -> list[Noise]:
    noises: list[Noise] = ["persistent"]
    if fitted.form.linear and len(fitted.placebos.units) >= ENOUGH_CONTROLS:
        noises.insert(0, "controls")
    if fitted.sandwich:
        noises += ["hac", "hc"]
    return noises
