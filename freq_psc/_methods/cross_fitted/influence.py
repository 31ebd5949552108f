"""How the treated unit's estimate responds, with the splits, sigma and model weights fixed."""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array
from freq_psc._methods.cross_fitted.model_average import Candidates


@dataclass(frozen=True, eq=False)
class Influence:
    """Derivatives of the estimate's entries.

    Attributes
    ----------
    outcome : ndarray, shape (entries, T0)
        In the treated unit's pre periods.
    proxies : ndarray, shape (entries, controls)
        In the correlation of each control's idiosyncratic noise with the residual, in the fits
        where that control is a proxy.
    """

    outcome: Array
    proxies: Array


def differentiate(candidates: Candidates, weights: Array) -> Influence:
    """Differentiate one target's estimate, given weights of shape (priors, models, shares)."""
    controls, pooled, fits = candidates.controls, candidates.pooled, candidates.pooled.fits
    periods, count = controls.before.shape
    proxies = np.eye(count + 1, count)[pooled.halves.proxies[0]]
    on_proxies = fits.R[0].mT @ fits.instruments[0]

    # Each prior's derivatives in the controls' cross products with the outcome, times its weight.
    of_alpha = (pooled.selection[0].mT[:, None] @ on_proxies @ proxies[:, None]).mean(axis=0)
    gap_filter = candidates.gaps.filter(weights)
    of_states = -gap_filter.states(controls.before) @ of_alpha
    by_prior = weights.sum(axis=(1, 2))[:, None, None]
    slopes = np.concatenate([by_prior * of_alpha, of_states], axis=1)

    outcome = controls.through_seasons(slopes.sum(axis=0) @ controls.for_weights(controls.before).T)
    outcome[count:] += gap_filter.total_slopes
    residual_norms = np.sqrt((periods - 1) * fits.sigma2[0].mean(axis=0))
    noise_norms = _idiosyncratic_norms(controls.for_weights(controls.before))
    return Influence(outcome, np.tensordot(residual_norms, slopes, axes=1) * noise_norms)


def _idiosyncratic_norms(controls: Array) -> Array:
    """Take each control's squared noise to be half of its squared gap to the nearest other."""
    gram = controls.T @ controls
    squares = np.diag(gram)
    gaps = squares[:, None] + squares - 2 * gram + np.diag(np.full(len(gram), np.inf))
    return np.sqrt(np.clip(gaps.min(axis=1) / 2, 0, squares))
