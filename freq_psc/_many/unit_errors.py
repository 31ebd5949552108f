"""One unit's gaps, with their errors written in terms of each calendar period's innovation.

The Cholesky factor of the errors' covariance does that: its columns are the one-step innovations,
which are the same whatever the start. Units with different starts can then be added up.
"""

from dataclasses import dataclass, replace

import numpy as np

from freq_psc._common.errors import PanelError
from freq_psc._common.types import Array, IntArray
from freq_psc._many.dependence import NoiseSources
from freq_psc._many.rollout import start_row
from freq_psc._methods.estimate import Estimate
from freq_psc._methods.registry import estimate as fit_estimate
from freq_psc._model import moments as mc
from freq_psc._model.options import Options
from freq_psc._noise.forecast import Forecast
from freq_psc._panel.panel import Panel, build_panel
from freq_psc._time.timeline import time_steps

MOST_PERIODS = 1500  # of one unit, whose covariance is formed and factored
_FEWEST_KEPT = 3  # pre periods that a backdated fit needs


@dataclass(frozen=True, eq=False)
class Gaps:
    """Estimated effects, whose errors are ``factor * loadings @ innovations``.

    Attributes
    ----------
    points, values : ndarray, shape (points,)
        Periods since the unit's start, and the estimates there.
    rows : ndarray, shape (periods,)
        Each innovation's period, as a row of the data.
    loadings : ndarray, shape (points, periods)
    factors : ndarray, shape (components, points)
        Each point's `ScaleMixture.factors`.
    """

    points: IntArray
    values: Array
    rows: IntArray
    loadings: Array
    factors: Array
    noise: NoiseSources


@dataclass(frozen=True, eq=False)
class UnitEstimate:
    """An estimate, with what a posterior built on it reports in its place.

    Attributes
    ----------
    trend : ndarray, shape (terms,)
    half_width : float, optional
        Of a posterior's 95% interval, which its priors and its noise may have changed.
    """

    estimate: Estimate
    att: float
    trend: Array
    half_width: float | None


def average_gap(unit: UnitEstimate) -> Gaps:
    """Return the unit's average effect, as one point."""
    estimate, panel = unit.estimate, unit.estimate.panel
    loadings = estimate.averaging[panel.n_pre :]
    if panel.n_post <= MOST_PERIODS:
        loadings = loadings @ _cholesky(estimate.forecast, panel.n_post)
    loadings = loadings * estimate.forecast_sd / np.linalg.norm(loadings)
    law = estimate.placebos.att_law(estimate.forecast_sd)
    factors = law.factors[:, None] * _width_ratio(unit)
    rows = panel._window.rows[panel.n_pre :]
    point = np.zeros(1, dtype=np.int64)
    return Gaps(
        point, np.array([unit.att]), rows, loadings[None], factors, NoiseSources.of(estimate)
    )


def later_gaps(unit: UnitEstimate, after: int) -> Gaps:
    """Return the gaps of the first `after` periods from the start on."""
    estimate, panel = unit.estimate, unit.estimate.panel
    points = _since_start(panel)[panel.n_pre :]
    gaps = _period_gaps(estimate, points[points < after])
    form, data, count = estimate.form, estimate.data, len(gaps.points)
    theta = estimate.theta.copy()
    theta[estimate.blocks["trend"]] = unit.trend
    moved = mc.effect_path(form, data, theta) - mc.effect_path(form, data, estimate.theta)
    loadings = gaps.loadings
    if (
        count and (excess := _width_ratio(unit) - 1) > 0
    ):  # a wider posterior shifts every period alike
        whole = average_gap(replace(unit, half_width=None))
        shift = whole.loadings[0, :count] * np.linalg.norm(whole.loadings)
        shift /= np.linalg.norm(whole.loadings[0, :count]) or 1.0
        loadings = loadings + excess * np.outer(np.median(whole.factors / gaps.factors, 0), shift)
    return replace(gaps, values=gaps.values + moved[panel.n_pre :][:count], loadings=loadings)


def earlier_gaps(panel: Panel, options: Options, before: int) -> Gaps:
    """Refit with the start `before` periods earlier, and return the gaps up to the true start.

    At least a third of the pre periods are kept to fit on. Where the fit fails, fewer periods
    are held out.
    """
    points, n_pre = _since_start(panel), panel.n_pre
    kept = max(_FEWEST_KEPT, -(-n_pre // 3))
    held = min(int(np.sum(points[:n_pre] >= -before)), n_pre - kept)
    options = replace(options, trend="constant", period_weights=None)
    reason = PanelError("It has too few pre periods to hold any out.")
    while held > 0:
        first, last = panel.time[n_pre - held], panel.time[n_pre - 1]
        roles = replace(panel._roles, start=first, end=last, anticipation=0, washout=0)
        try:
            backdated = build_panel(panel._source, roles)
            rows = backdated._window.rows[backdated.n_pre :]
            return _period_gaps(fit_estimate(backdated, options), _since_start(panel, rows))
        except PanelError as error:
            held, reason = held // 2, error
    raise reason


def _since_start(panel: Panel, rows: IntArray | None = None) -> IntArray:
    """Count periods from the start as it was given, before any washout."""
    source = panel._source
    steps = time_steps(source.time)
    rows = panel._window.rows if rows is None else rows
    return steps[rows] - steps[start_row(source, panel._roles.start)]


def _period_gaps(estimate: Estimate, points: IntArray) -> Gaps:
    count, panel = len(points), estimate.panel
    if count > MOST_PERIODS:
        raise PanelError(
            f"An event study takes at most {MOST_PERIODS:,} periods on each side of the start. "
            "Lower before= and after=, or use coarser periods with every=."
        )
    gaps, sds = estimate.as_placebo()[3:5]
    factors = estimate.placebos.period_factors(sds[: max(count, 1)])[:, :count]
    rows = panel._window.rows[panel.n_pre :][:count]
    loadings = _cholesky(estimate.forecast, count)
    return Gaps(points, gaps[:count], rows, loadings, factors, NoiseSources.of(estimate))


def _cholesky(forecast: Forecast, count: int) -> Array:
    """Return the lower Cholesky factor of the first periods' covariance."""
    if not count:
        return np.zeros((0, 0))
    response = forecast.response[:count]
    fresh = replace(
        forecast.innovations, horizons=forecast.innovations.horizons[:count]
    ).cov_factor(np.eye(count))
    covariance = response @ forecast.state_cov @ response.T + fresh.T @ fresh
    return np.asarray(np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance))))


def _width_ratio(unit: UnitEstimate) -> float:
    if unit.half_width is None:
        return 1.0
    sd = unit.estimate.forecast_sd
    return unit.half_width / (sd * unit.estimate.placebos.att_law(sd).half_width(0.95))
