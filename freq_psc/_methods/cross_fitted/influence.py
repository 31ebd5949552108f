"""How the treated unit's estimate responds, with the splits, priors, sigma and masses fixed."""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array
from freq_psc._methods.cross_fitted.candidates import Candidates


@dataclass(frozen=True, eq=False)
class Influence:
    """Derivatives of the estimate's entries.

    Attributes
    ----------
    outcome : ndarray, shape (entries, T0)
        In the treated unit's pre periods.
    proxies : ndarray, shape (entries, controls)
        In the correlation of each control's own noise with the residual, in the fits where that
        control is a proxy.
    """

    outcome: Array
    proxies: Array


def differentiate(controls: Array, found: Candidates, masses: Array) -> Influence:
    """Differentiate one target's estimate, given controls of shape (T0, controls)."""
    periods, count = controls.shape
    solved, proxies = found.solved, np.eye(count + 1, count)[found.halves.proxies[0]]
    on_proxies = solved.learned[0].mT @ solved.instruments[0]

    # Each prior's slopes in the controls' cross products with the outcome, times its mass.
    of_weights = (found.placing[0].mT[:, None] @ on_proxies @ proxies[:, None]).mean(axis=0)
    of_states = -np.tensordot(masses, found.of_controls, axes=1) @ of_weights
    slopes = np.concatenate([masses.sum(axis=1)[:, None, None] * of_weights, of_states], axis=1)

    outcome = slopes.sum(axis=0) @ controls.T
    outcome[count:] += np.tensordot(masses.sum(axis=0), found.filters.slopes, axes=1)
    residual_norms = np.sqrt((periods - 1) * solved.variance[0].mean(axis=0))
    return Influence(outcome, np.tensordot(residual_norms, slopes, axes=1) * _own_noise(controls))


def _own_noise(controls: Array) -> Array:
    """Return the norm of each control's own noise: half of its squared gap to the nearest other."""
    gram = controls.T @ controls
    squares = np.diag(gram)
    gaps = squares[:, None] + squares - 2 * gram + np.diag(np.full(len(gram), np.inf))
    return np.sqrt(np.clip(gaps.min(axis=1) / 2, 0, squares))
