"""A fit rehearsed on post periods that are made up from the pre periods.

Power needs two things that are not the same: the estimate's real error, and the width that the
fit will give its interval. The error's law comes from the controls, fitted at an earlier start.
Under their noise the width follows from that law. Under any other, the noise is learned from the
treated unit's post periods, so the real quasi-likelihood is built on simulated ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, stdtr

from bayes_psc._likelihood.quasi import Noise, quasi_likelihood
from freq_psc import PanelError
from freq_psc._common.linalg import partial_out
from freq_psc._common.types import Array
from freq_psc.seam import (
    Estimate,
    NoisePrior,
    PlaceboErrors,
    ScaleMixture,
    continued,
    estimate,
    started_earlier,
)

_FUTURES = 24
_REGRESSION = 0.5  # how much of the controls' earlier excess over the model does not recur
_DOUBT = 0.2  # the log sd of the scale that they will show, around that regressed one
_HELD_OUT = 5  # at most one pre period in so many: a shorter fit understates the noise's memory
_SIZES = np.array([0, 1, 2, 4, 8, 24.0])  # of an effect that the trend cannot follow, in sds


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """The error of `att`, and the half-widths that its interval may get.

    Attributes
    ----------
    sd : float
        The error's model standard deviation, which `law` scales.
    sizes : ndarray, shape (sizes,)
    half_widths : ndarray, shape (futures, sizes)
        Under effects of those sizes. With one size, under any effect.
    doubt : ndarray, shape (futures, 1)
        Each future's factor on the error, where the half-width moves with it.
    """

    sd: float
    law: ScaleMixture
    sizes: Array
    half_widths: Array
    doubt: Array | float = 1.0

    @staticmethod
    def known(fitted: Estimate, level: float) -> "Rehearsal":
        """Under the controls' noise no effect changes the interval, so nothing need be made up."""
        sd, law = fitted.forecast_sd, fitted.placebos.att_law(fitted.forecast_sd)
        return Rehearsal(sd, law, np.zeros(1), np.array([[sd * law.half_width(level)]]))

    @staticmethod
    def of(fitted: Estimate, noise: Noise | NoisePrior, path: Array, level: float) -> "Rehearsal":
        planned, earlier = _planned(fitted, len(path)), _earlier(fitted, len(path))
        sd = planned.forecast_sd
        law = unlearned = PlaceboErrors.of([], len(path), 1.0).att_law(sd)
        if earlier is not None:
            law = earlier.placebos.att_law(earlier.forecast_sd)
            if planned.sandwich:
                law = replace(law, factors=law.factors / _usual(law) ** _REGRESSION)
            else:  # its penalty is chosen on post periods, and made-up ones are too easy
                sd *= earlier.forecast_sd / _planned(earlier, earlier.panel.n_post).forecast_sd
        if noise == "controls" or not planned.sandwich:
            half = sd * (law if noise == "controls" else unlearned).half_width(level)
            quantiles = ndtri((np.arange(_FUTURES)[:, None] + 0.5) / _FUTURES)
            doubt = np.exp(quantiles * (_DOUBT if planned.sandwich else 0))
            return Rehearsal(sd, law, np.zeros(1), half * doubt, doubt)
        misfit = partial_out(path, planned.data.effects[planned.panel.n_pre :])
        sizes = sd * (_SIZES if np.abs(misfit).max() > 1e-8 else _SIZES[:1])
        return Rehearsal(sd, law, sizes, _half_widths(planned, noise, law, sizes, path, level))

    def power(self, effect: float) -> float:
        """Return the chance that the interval excludes zero."""
        half = self.half_widths[:, :1]
        if len(self.sizes) > 1:
            # Between the sizes tried, and beyond them, a misfit adds to the variance.
            k = int(np.clip(np.searchsorted(self.sizes, abs(effect)), 1, len(self.sizes) - 1))
            (a, b), squares = self.sizes[k - 1 : k + 1] ** 2, self.half_widths**2
            rise = np.maximum(squares[:, [k]] - squares[:, [k - 1]], 0)
            half = np.sqrt(squares[:, [k - 1]] + rise * (effect**2 - a) / (b - a))
        spreads = self.sd * self.doubt * self.law.factors
        beyond = ndtr((effect - half) / spreads) + ndtr((-effect - half) / spreads)
        return float(np.mean(beyond @ self.law.probabilities))


def _usual(law: ScaleMixture) -> float:
    """Return the factor of the normal law that has the same quartiles."""
    return law.half_width(0.5) / float(ndtri(0.75))


def _planned(fitted: Estimate, n_post: int) -> Estimate:
    """Fit on made-up post periods."""
    options = fitted.options
    if n_post != fitted.panel.n_post:
        options = replace(options, period_weights=None)
    return estimate(continued(fitted.panel, n_post, linear=fitted.form.linear), options)


def _earlier(fitted: Estimate, n_post: int) -> Estimate | None:
    """Fit with the last pre periods as post periods, if that can be done."""
    n_pre = fitted.panel.n_pre
    held_out = min(n_post, n_pre // _HELD_OUT)
    if not held_out or not fitted.form.linear:
        return None
    options = replace(fitted.options, trend="constant", period_weights=None, lags=None)
    try:
        return estimate(started_earlier(fitted.panel, n_pre - held_out, held_out), options)
    except PanelError:
        return None


def _half_widths(
    planned: Estimate,
    noise: Noise | NoisePrior,
    law: ScaleMixture,
    sizes: Array,
    path: Array,
    level: float,
) -> Array:
    """Refit on simulated post periods, with an effect of each size."""
    panel, rng = planned.panel, np.random.default_rng(0)
    untreated = planned.counterfactual[panel.n_pre :]
    untreated = untreated + _usual(law) * planned.forecast.draw(_FUTURES, rng)
    lowest = -np.inf if planned.form.link == "linear" else 0
    highest = 1 if planned.form.link == "logit" else np.inf
    rows, failure = [], None
    for future in untreated:
        outcomes = (future + np.outer(sizes, path)).clip(lowest, highest)
        panels = [replace(panel, y=np.r_[panel.y[: panel.n_pre], one]) for one in outcomes]
        try:
            rows.append(
                [_half_width(estimate(one, planned.options), noise, level) for one in panels]
            )
        except PanelError as error:
            failure = error
    if failure and not rows:
        raise failure
    return np.array(rows)


def _half_width(fitted: Estimate, noise: Noise | NoisePrior, level: float) -> float:
    """Return that of `att` under flat priors, widened by a ridge's open directions."""
    likelihood = quasi_likelihood(fitted, noise)
    mixture, slopes = likelihood.mixture, fitted.att_gradient @ likelihood.factor
    scales, masses = np.sqrt(mixture.scales @ slopes @ slopes), np.exp(mixture.log_weights)
    unit, tail = scales.max(), (1 - level) / 2
    half = brentq(lambda x: masses @ stdtr(mixture.dof, -x * unit / scales) - tail, 0, 1e4)
    left_open = np.linalg.norm(fitted.att_gradient @ fitted.open_directions)
    return float(np.hypot(half * unit, ndtri(tail) * (fitted.weights_sd or 0.0) * left_open))
