"""Step 6: the average over candidates, each a prior on the weights with a forecast of the gap.

Two sources weigh them: a power of the likelihood of a target's own pre periods, and how well they
predicted the placebos after the start. The first alone judges only one step ahead. The second is
cross-validation over controls, as in Doudchenko and Imbens (2016), "Balancing, regression,
difference-in-differences and synthetic control methods", with averaging in place of selection.

An estimate's entries are the controls' weights, and then the states of `gap_forecast.py`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from freq_psc._common.types import Array
from freq_psc._methods.cross_fitted import hyperparameters as hp
from freq_psc._methods.cross_fitted.controls import IndexedControls
from freq_psc._methods.cross_fitted.gap_forecast import GapFilter, GapForecasts
from freq_psc._methods.cross_fitted.kalman import DECAYS
from freq_psc._methods.cross_fitted.pooling import PooledFits


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each target's estimate under every prior and forecast, from its pre periods alone."""

    controls: IndexedControls
    pooled: PooledFits
    gaps: GapForecasts

    def forecasts(self, response: Array) -> Array:
        """Return one row of response times each, shape (targets, priors, models, shares)."""
        on_alpha, on_states = np.split(response, [self.pooled.alpha.shape[-1]])
        return (self.pooled.alpha @ on_alpha)[..., None, None] + self.gaps.forecasts(on_states)


@dataclass(frozen=True, eq=False)
class ModelAverage:
    """The estimates, on the scale of the indexed series.

    Attributes
    ----------
    mean : ndarray, shape (targets, entries)
    covariance : ndarray, shape (targets, entries, entries)
    by_model, variances : ndarray, shape (targets, models)
        Each model's weight, and that times its innovation variance.
    gap_filter : GapFilter
        The averaged map from a gap to its states.
    """

    mean: Array
    covariance: Array
    by_model: Array
    variances: Array
    gap_filter: GapFilter


def placebo_scores(errors: Array, ess_share: float) -> tuple[Array, Array]:
    """Return each candidate's log score on all placebos, and on all but each one in turn.

    `errors` has shape (placebos, priors, models, shares): the mean errors after the start, each
    over its placebo's typical change before it.
    """
    squares = errors**2
    typical = squares.mean(axis=(1, 2, 3), keepdims=True)
    squares /= 1 + typical / (hp.INFLUENCE_CAP * np.median(typical) + 1e-20)
    others = np.tensordot(1 - np.eye(len(squares)), squares, axes=1)
    count = ess_share * len(squares)
    return _log_score(squares.sum(axis=0), count), _log_score(others, count - ess_share)


def _log_score(squares: Array, count: float) -> Array:
    """Return the profile log likelihood of so many normal errors."""
    return -min(count, hp.MOST_EFFECTIVE_PLACEBOS) / 2 * np.log(squares + 1e-20)


def model_weights(candidates: Candidates, scores: Array) -> Array:
    """Return weights of shape (targets, priors, models, shares), each target's summing to one."""
    power = hp.LIKELIHOOD_POWER + hp.CLOSE_FIT_PERIODS / candidates.controls.n_pre
    of_priors = power * candidates.pooled.fits.log_likelihood.mean(axis=1) + hp.PRIOR_LOG_ODDS
    of_models = hp.LIKELIHOOD_POWER * candidates.gaps.filtered.log_likelihood
    always, with_few = hp.TIME_LOG_ODDS
    of_shares = -(always + with_few / candidates.pooled.alpha.shape[-1]) * hp.TIME_SHARES
    log_weights = of_priors[..., None, None] + of_models[..., None] + of_shares
    return softmax(log_weights + scores, axis=(1, 2, 3))


def average(candidates: Candidates, weights: Array) -> ModelAverage:
    """Average the candidates' means and covariances with these `model_weights`."""
    controls, pooled, gaps = candidates.controls, candidates.pooled, candidates.gaps
    by_prior, by_model = weights.sum(axis=(2, 3)), weights.sum(axis=(1, 3))
    alpha = np.einsum("up,upc->uc", by_prior, pooled.alpha)
    mean = np.hstack([alpha, gaps.mean_states(weights)])
    season_df = gaps.shrinkage[:, None] * controls.season.basis.shape[1]
    residual_df = np.maximum(pooled.fits.residual_df.mean(axis=1) - season_df, 1)[..., None]
    variances = (weights.sum(axis=3) * gaps.filtered.squares / residual_df).sum(axis=1)

    # The gap's states are the target's less the donors', so they share the weights' error.
    gap_filter, of_alpha = gaps.filter(weights.sum(axis=1)), pooled.covariance(by_prior)
    donor_states = gap_filter.states(controls.before)
    cross = -donor_states @ of_alpha
    of_states = -cross @ donor_states.mT
    k, S = len(DECAYS), controls.season.slopes
    of_states[:, :k, :k] += np.tensordot(variances, controls.filters.covariance, axes=1)
    of_states[:, k:, k:] += (gaps.shrinkage * variances.sum(axis=1))[:, None, None] * (S @ S.T)
    covariance = np.block([[of_alpha, cross.mT], [cross, of_states]])
    return ModelAverage(mean, covariance, by_model, variances, gap_filter)
