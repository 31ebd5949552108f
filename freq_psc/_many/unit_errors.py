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
from freq_psc._model import moments as mc
from freq_psc._noise.forecast import Forecast
from freq_psc._panel.panel import Panel
from freq_psc._placebo.group_placebos import GROUP_SCALE_MEDIAN
from freq_psc._placebo.law import LawPrior
from freq_psc._placebo.placebo_errors import PlaceboError, PlaceboErrors
from freq_psc._time.timeline import time_steps

MOST_PERIODS = 1500  # of one unit: its covariance then takes 18 MB, and a moment to factor
# With 40 degrees of freedom or more the likelihood is nearly normal. It then learns the placebos'
# variance, which is all that matters to a sum of many errors, and not their tails.
_NEARLY_NORMAL = LawPrior(degrees_factor=20.0)
# A mean over periods and units is like a large group's, of which the working model is too wary.
_OF_MEAN = _NEARLY_NORMAL._replace(scale_median=GROUP_SCALE_MEDIAN)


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
    factors : ndarray, shape (2, components, points)
        Each point's `ScaleMixture.factors`: for the unit alone, and as one term of a long sum.
    """

    points: IntArray
    values: Array
    rows: IntArray
    loadings: Array
    factors: Array
    noise: NoiseSources

    def until(self, point: int) -> "Gaps":
        """Keep the points before this one."""
        count = int(np.sum(self.points < point))
        return Gaps(
            self.points[:count],
            self.values[:count],
            self.rows[:count],
            self.loadings[:count, :count],
            self.factors[..., :count],
            self.noise,
        )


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
    half_width: float | None = None


def average_gap(unit: UnitEstimate) -> Gaps:
    """Return the unit's average effect, as one point."""
    estimate, panel = unit.estimate, unit.estimate.panel
    loadings = estimate.averaging[panel.n_pre :]
    if panel.n_post <= MOST_PERIODS:
        loadings = loadings @ _cholesky(estimate.forecast, panel.n_post)
    loadings = loadings * estimate.forecast_sd / np.linalg.norm(loadings)
    laws = [placebos.att_law(estimate.forecast_sd) for placebos in _both_laws(estimate, _OF_MEAN)]
    factors = np.array([law.factors[:, None] for law in laws]) * _width_ratio(unit)
    rows = panel._window.rows[panel.n_pre :]
    point = np.zeros(1, dtype=np.int64)
    return Gaps(
        point, np.array([unit.att]), rows, loadings[None], factors, NoiseSources.of(estimate)
    )


def later_gaps(unit: UnitEstimate, after: int) -> Gaps:
    """Return the gaps of the first `after` periods from the start on."""
    estimate, panel = unit.estimate, unit.estimate.panel
    points = since_start(panel)[panel.n_pre :]
    gaps = period_gaps(estimate, points[points < after])
    form, data, count = estimate.form, estimate.data, len(gaps.points)
    theta = estimate.theta.copy()
    theta[estimate.blocks["trend"]] = unit.trend
    moved = mc.effect_path(form, data, theta) - mc.effect_path(form, data, estimate.theta)
    loadings = gaps.loadings
    excess = _width_ratio(unit) - 1
    if count and excess > 0:  # a wider posterior shifts every period alike
        whole = average_gap(replace(unit, half_width=None))
        shift = whole.loadings[0, :count] * np.linalg.norm(whole.loadings)
        shift /= np.linalg.norm(whole.loadings[0, :count]) or 1.0
        loadings = loadings + excess * np.outer(
            np.median(whole.factors[0] / gaps.factors[0], 0), shift
        )
    return replace(gaps, values=gaps.values + moved[panel.n_pre :][:count], loadings=loadings)


def since_start(panel: Panel, rows: IntArray | None = None) -> IntArray:
    """Count periods from the start as it was given, before any washout."""
    source = panel._source
    steps = time_steps(source.time)
    rows = panel._window.rows if rows is None else rows
    return steps[rows] - steps[start_row(source, panel._roles.start)]


def period_gaps(estimate: Estimate, points: IntArray) -> Gaps:
    """Return the gaps of the first post periods, one for each of these `points`."""
    count, panel = len(points), estimate.panel
    if count > MOST_PERIODS:
        raise PanelError(
            f"An event study takes at most {MOST_PERIODS:,} periods on each side of the start. "
            "Lower before= and after=, or use coarser periods with every=."
        )
    error = PlaceboError(*estimate.as_placebo())
    sds = error.path_sd[: max(count, 1)]
    factors = np.array(
        [one.period_factors(sds)[:, :count] for one in _both_laws(estimate, _NEARLY_NORMAL)]
    )
    rows = panel._window.rows[panel.n_pre :][:count]
    loadings = _cholesky(estimate.forecast, count)
    return Gaps(points, error.path[:count], rows, loadings, factors, NoiseSources.of(estimate))


def _both_laws(estimate: Estimate, in_sum: LawPrior) -> tuple[PlaceboErrors, PlaceboErrors]:
    return estimate.placebos, replace(estimate.placebos, prior=in_sum)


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
    """Return the posterior's width over the one that the placebos alone give."""
    if unit.half_width is None:
        return 1.0
    sd = unit.estimate.forecast_sd
    return unit.half_width / (sd * unit.estimate.placebos.att_law(sd).half_width(0.95))
