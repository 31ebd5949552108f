"""The posterior as an identifying assumption fails by more and more."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from bayes_psc._fitting.posterior import Posterior, check_posterior
from bayes_psc._priors.violations import Drift, ProxyViolation, Spillover, Violation, bias_matrix
from bayes_psc.sensitivity._analysis import Analysis, refit, settings_of, sweep, target_of
from freq_psc import PanelError
from freq_psc._common.status import Status
from freq_psc._common.types import Array, Label
from freq_psc._display.rounding import level_text, percent, significant

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCALES = (0.0, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0)
_DRIFTS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5)


@dataclass(frozen=True, eq=False, repr=False)
class ViolationCurve(Analysis):
    """The effect along a rising grid of scales.

    Attributes
    ----------
    table : DataFrame
        `scale`, `att`, `lower` and `upper`. `worst_lower` and `worst_upper` widen the base
        interval by the largest bias from departures of at most that scale.
    tipping_point, worst_case_tipping_point : float
        The scale at which each interval first includes zero. The former is infinite if the grid
        ends before it.
    """

    tipping_point: float
    worst_case_tipping_point: float
    _meaning: str

    def _draw(self, ax: "Axes | None") -> "Axes":
        from freq_psc._display import plots

        ax, table = plots.new_axes(ax), self.table
        plots.band(ax, table["scale"], table["lower"], table["upper"], 0.25, "Posterior interval")
        ax.plot(table["scale"], table["att"], "o-", color=plots.BLUE, markersize=3)
        for end, label in (("worst_lower", "Worst case within the scale"), ("worst_upper", None)):
            ax.plot(table["scale"], table[end], "--", color=plots.GREY, label=label)
        if math.isfinite(self.tipping_point):
            ax.axvline(self.tipping_point, color=plots.ORANGE, label="Tipping point")
        ax.axhline(0, color=plots.INK, linewidth=0.8)
        ax.set(xlabel=f"Scale: {self._meaning}", ylabel="Average effect")
        plots.legend_below(ax)
        return ax


@dataclass(frozen=True)
class _Kind:
    """A violation's words. Its conclusion is fragile if it tips below `slight`."""

    title: str
    meaning: str
    plainly: str
    slight: float
    most: float = math.inf


_PROXY = _Kind(
    "Proxy violation",
    "the correlation of a proxy's noise with the residual",
    "{degree} sharing of local shocks with the comparison units",
    slight=0.1,
    most=1.0,
)
_SPILLOVER = _Kind(
    "Spillover",
    "a donor's spillover as a share of the effect",
    "a spillover to the comparison units of about {share} of its size",
    slight=0.1,
)
_DRIFT = _Kind(
    "Bridge drift",
    "the counterfactual's relative drift by the last period",
    "an unseen drift of {share} in the comparison",
    slight=0.01,
)


def proxy_violation(
    post: Posterior,
    scales: Sequence[float] = _SCALES,
    *,
    proxies: Sequence[Label] | None = None,
    level: float = 0.95,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> ViolationCurve:
    """Let each proxy's own noise have a N(0, scale^2) correlation with the residual.

    To fit under one scale, pass ``Priors(violation=ProxyViolation(scale))``.

    Parameters
    ----------
    post : Posterior
    scales : sequence of float
        Zero is always added.
    proxies : labels, optional
        Those in doubt. By default all, which with ``donors="all"`` means every control.
    level : float
        Of the intervals.
    n_jobs : int, optional
        joblib's workers.
    progressbar : bool

    Returns
    -------
    ViolationCurve

    References
    ----------
    Conley, Hansen and Rossi (2012), "Plausibly exogenous": a prior on the failure of an
    assumption, and the union of intervals over a bound on it.

    Examples
    --------
    >>> import bayes_psc, freq_psc
    >>> panel = freq_psc.datasets.california().replace(donors="all")
    >>> post = bayes_psc.fit(panel, sampler="exact", seed=1)
    >>> curve = bayes_psc.sensitivity.proxy_violation(post, [0.1], progressbar=False)
    >>> curve.table["scale"].tolist(), curve.tipping_point
    ([0.0, 0.1], inf)
    """
    check_posterior(post)
    if not (fitted := target_of(post).estimate).proxy_labels:
        raise PanelError(f"The {fitted.title} method has no proxies here, so none can be violated.")
    make = partial(ProxyViolation, proxies=proxies)
    return _curve(_PROXY, post, make, scales, level, n_jobs, progressbar)


def spillover(
    post: Posterior,
    scales: Sequence[float] = _SCALES,
    *,
    donors: Sequence[Label] | None = None,
    level: float = 0.95,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> ViolationCurve:
    """Let the treatment move each donor by a N(0, scale^2) multiple of the estimated effect.

    Parameters
    ----------
    post : Posterior
    scales : sequence of float
        Zero is always added.
    donors : labels, optional
        Those in doubt. By default, all.
    level : float
        Of the intervals.
    n_jobs : int, optional
        joblib's workers.
    progressbar : bool

    Returns
    -------
    ViolationCurve

    References
    ----------
    Conley, Hansen and Rossi (2012), "Plausibly exogenous": a prior on the failure of an
    assumption, and the union of intervals over a bound on it.

    Examples
    --------
    >>> import bayes_psc, freq_psc
    >>> panel = freq_psc.datasets.california().replace(donors="all")
    >>> post = bayes_psc.fit(panel, sampler="exact", seed=1)
    >>> curve = bayes_psc.sensitivity.spillover(post, donors=["Nevada"], progressbar=False)
    >>> curve.outcome
    'pass'
    """
    make = partial(Spillover, donors=donors)
    return _curve(_SPILLOVER, post, make, scales, level, n_jobs, progressbar)


def drift(
    post: Posterior,
    scales: Sequence[float] = _DRIFTS,
    *,
    level: float = 0.95,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> ViolationCurve:
    """Let the bridge drift after the start, to be off by a N(0, scale^2) share at the end.

    Parameters
    ----------
    post : Posterior
    scales : sequence of float
        Zero is always added.
    level : float
        Of the intervals.
    n_jobs : int, optional
        joblib's workers.
    progressbar : bool

    Returns
    -------
    ViolationCurve

    References
    ----------
    Conley, Hansen and Rossi (2012), "Plausibly exogenous": a prior on the failure of an
    assumption, and the union of intervals over a bound on it.

    Examples
    --------
    >>> import bayes_psc, freq_psc
    >>> panel = freq_psc.datasets.california().replace(donors="all")
    >>> post = bayes_psc.fit(panel, sampler="exact", seed=1)
    >>> 0.02 < bayes_psc.sensitivity.drift(post, progressbar=False).tipping_point < 0.5
    True
    """
    return _curve(_DRIFT, post, Drift, scales, level, n_jobs, progressbar)


def _curve(
    kind: _Kind,
    post: Posterior,
    make: Callable[[float], Violation],
    scales: Sequence[float],
    level: float,
    n_jobs: int | None,
    progressbar: bool,
) -> ViolationCurve:
    check_posterior(post)
    grid = sorted({0.0, *(float(make(scale).scale) for scale in np.ravel(scales).tolist())})
    if len(grid) < 2:
        raise PanelError("scales needs a value above zero.")
    target = target_of(post)
    biases = target.estimate.att_gradient @ bias_matrix((make(1.0),), target.estimate)
    worst = float(np.abs(biases).sum())
    makers = [partial(_under, post, make(scale)) for scale in grid]
    table = sweep(makers, kind.title, level, n_jobs, progressbar)
    table = table.drop(columns=["gmm_att", "gmm_lower", "gmm_upper"])
    table.insert(0, "scale", grid)
    low, high = post.interval(level)
    table.insert(4, "worst_lower", low - worst * table["scale"])
    table.insert(5, "worst_upper", high + worst * table["scale"])

    def margin(scale: float) -> float:
        lower, upper = _under(post, make(scale)).interval(level)
        return lower if low > 0 else -upper

    fitted = table.dropna(subset="att")
    if len(fitted) < 2:
        raise PanelError(
            f"No refit under {kind.title.lower()} succeeded. {table['error'].iloc[-1]}"
        )
    margins = (fitted["lower"] if low > 0 else -fitted["upper"]).to_numpy()
    cheap = target.exact_obstacle is None
    tipping = _first_zero(fitted["scale"].to_numpy(), margins, margin if cheap else None)
    worst_tipping = max(margins[0], 0) / worst if worst else (math.inf if margins[0] > 0 else 0.0)
    words = _words(kind, tipping, worst_tipping, fitted["scale"].max(), level)
    return ViolationCurve(kind.title, table, *words, tipping, float(worst_tipping), kind.meaning)


def _words(
    kind: _Kind, tipping: float, worst: float, largest: float, level: float
) -> tuple[str, Status, str]:
    """Return the finding, the outcome and the reason."""
    interval = f"The {level_text(level)} interval"
    if tipping == 0:
        finding = f"{interval} includes zero even with no {kind.title.lower()}."
        return finding, "info", "There is no clear effect to overturn."
    scale = min(tipping, largest, kind.most)
    reach = "first includes zero at" if tipping == scale else "excludes zero up to"
    at_worst = (
        f"reaches zero at {significant(worst)}" if worst < kind.most else "never reaches zero"
    )
    finding = (
        f"{interval} {reach} a scale of {significant(scale)}, read as {kind.meaning}; in the worst "
        f"case it {at_worst}."
    )
    degree = "a slight" if scale < kind.slight else "a strong" if scale > 0.5 else "a moderate"
    supposed = kind.plainly.format(degree=degree, share=percent(scale))
    if tipping == scale < kind.slight:
        return finding, "caution", f"The effect would no longer be clear with {supposed}."
    if tipping == scale:
        return finding, "pass", f"To make the effect unclear would take {supposed}."
    return finding, "pass", f"The effect stays clear even with {supposed}."


def _first_zero(scales: Array, margins: Array, margin: Callable[[float], float] | None) -> float:
    """Find the crossing by refitting where that is cheap, and otherwise by interpolation."""
    if (margins > 0).all():
        return math.inf
    k = int(np.argmax(margins <= 0))
    if k == 0:
        return 0.0
    if margin is None:
        return float(np.interp(0, margins[[k, k - 1]], scales[[k, k - 1]]))
    return float(brentq(margin, scales[k - 1], scales[k], xtol=1e-4 * scales[k], rtol=1e-3))


def _under(post: Posterior, violation: Violation) -> Posterior:
    if not violation.scale:
        return post
    priors = settings_of(post).priors
    return refit(post, priors=replace(priors, violation=(*priors.violations, violation)))
