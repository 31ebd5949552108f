"""Step 6: the average over candidates, each a prior on the weights with a model of the gap.

Two sources weigh them: a power of the likelihood of a target's own pre periods, and how well they
predicted the placebos after the start. The first alone judges only one step ahead. The second is
cross-validation over controls, as in Doudchenko and Imbens (2016), "Balancing, regression,
difference-in-differences and synthetic control methods", with averaging in place of selection.

An estimate's entries are the controls' weights, and then the gap's level and states in the last
pre period, one for each of `kalman.DECAYS`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from freq_psc._common.types import Array
from freq_psc._methods.cross_fitted import hyperparameters as hp
from freq_psc._methods.cross_fitted.controls import IndexedControls
from freq_psc._methods.cross_fitted.kalman import FilteredGaps
from freq_psc._methods.cross_fitted.pooling import PooledFits


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each target's estimate under every prior and model, from the pre periods alone."""

    controls: IndexedControls
    pooled: PooledFits
    gaps: FilteredGaps

    def forecasts(self, response: Array) -> Array:
        """Return one row of response times every candidate, shape (targets, priors, models)."""
        alpha = self.pooled.alpha
        count = alpha.shape[-1]
        return (alpha @ response[:count])[..., None] + self.gaps.states @ response[count:]


@dataclass(frozen=True, eq=False)
class ModelAverage:
    """The estimates, on the scale of the indexed series.

    Attributes
    ----------
    mean : ndarray, shape (targets, entries)
    covariance : ndarray, shape (targets, entries, entries)
    by_model, variances : ndarray, shape (targets, models)
        Each model's weight, and that times its innovation variance.
    """

    mean: Array
    covariance: Array
    by_model: Array
    variances: Array


def placebo_scores(errors: Array, ess_share: float) -> tuple[Array, Array]:
    """Return each candidate's log score on all placebos, and on all but each one in turn.

    `errors` has shape (placebos, priors, models): the mean errors after the start, each over its
    placebo's typical change before it.
    """
    squares = errors**2
    typical = squares.mean(axis=(1, 2), keepdims=True)
    squares /= 1 + typical / (hp.INFLUENCE_CAP * np.median(typical) + 1e-20)
    others = np.tensordot(1 - np.eye(len(squares)), squares, axes=1)
    count = ess_share * len(squares)
    return _log_score(squares.sum(axis=0), count), _log_score(others, count - ess_share)


def _log_score(squares: Array, count: float) -> Array:
    """Return the profile log likelihood of so many normal errors."""
    return -min(count, hp.MOST_EFFECTIVE_PLACEBOS) / 2 * np.log(squares + 1e-20)


def model_weights(candidates: Candidates, scores: Array) -> Array:
    """Return weights of shape (targets, priors, models), which sum to one for each target."""
    power = hp.LIKELIHOOD_POWER + hp.CLOSE_FIT_PERIODS / candidates.controls.n_pre
    of_priors = power * candidates.pooled.fits.log_likelihood.mean(axis=1)[..., None]
    of_models = hp.LIKELIHOOD_POWER * candidates.gaps.log_likelihood
    return softmax(of_priors + of_models + scores, axis=(1, 2))


def average(candidates: Candidates, weights: Array) -> ModelAverage:
    """Average the candidates' means and covariances with these `model_weights`."""
    controls, pooled, gaps = candidates.controls, candidates.pooled, candidates.gaps
    by_prior, by_model = weights.sum(axis=2), weights.sum(axis=1)
    alpha = np.einsum("up,upc->uc", by_prior, pooled.alpha)
    mean = np.hstack([alpha, np.einsum("upg,upge->ue", weights, gaps.states)])
    residual_df = pooled.fits.residual_df.mean(axis=1)[..., None]
    variances = (weights * gaps.squares / residual_df).sum(axis=1)

    # The gap's states are the target's less the donors', so they share the weights' error.
    of_alpha = pooled.covariance(by_prior)
    shared = by_model[..., None, None] * controls.states @ of_alpha[:, None]
    of_states = (shared @ controls.states.mT).sum(axis=1)
    of_states += np.tensordot(variances, controls.filters.covariance, axes=1)
    cross = -shared.sum(axis=1)
    covariance = np.block([[of_alpha, cross.mT], [cross, of_states]])
    return ModelAverage(mean, covariance, by_model, variances)
