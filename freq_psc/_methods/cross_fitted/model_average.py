"""How much each prior and noise setting counts.

Two sources weigh them: the working likelihood of a target's own pre periods, and how well they
predicted the other pretended units after the start. The first alone judges only one step ahead.
"""

import numpy as np
from scipy.special import softmax

from freq_psc._common.types import Array

OWN_POWER = 0.3  # the working likelihood is not the true one
FIT_PERIODS = 4  # among candidates that predict alike, this favours a close fit
MOST_EVIDENCE = 30  # the placebos' errors count as so many independent ones at most
MOST_SAY = 5  # a placebo that every candidate misses counts as so many ordinary ones at most


def own_evidence(of_weights: Array, of_noise: Array, periods: int) -> Array:
    """Temper the log likelihoods of the priors, and of the noise settings over white noise."""
    return (OWN_POWER + FIT_PERIODS / periods) * of_weights[..., None] + OWN_POWER * of_noise


def placebo_evidence(errors: Array) -> tuple[Array, Array]:
    """Return the log evidence of all placebos, and of all but each one in turn.

    `errors` has shape (placebos, priors, settings): the mean errors after the start, each over its
    placebo's typical change before it.
    """
    squares = errors**2
    typical = squares.mean(axis=(1, 2), keepdims=True)
    squares /= 1 + typical / (MOST_SAY * np.median(typical) + 1e-20)
    rest = np.tensordot(1 - np.eye(len(squares)), squares, axes=1)
    return _evidence(squares.sum(axis=0), len(squares)), _evidence(rest, len(squares) - 1)


def _evidence(squares: Array, count: int) -> Array:
    return -min(count, MOST_EVIDENCE) / 2 * np.log(squares + 1e-20)


def masses(own: Array, of_placebos: Array) -> Array:
    """Return masses of shape (targets, priors, settings), which sum to one for each target."""
    return softmax(own + of_placebos, axis=(1, 2))
