"""The law of kappa, the one factor that scales every error when the controls give the noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax, logsumexp

from bayes_psc._likelihood.log_terms import normal_terms
from freq_psc._common.types import Array

_OVERLAP = 0.6  # a component's width over the distance to its neighbours: the ripple is then 0.2%
_NARROWEST = 0.02  # a judgement: kappa to 2% is as good as fixed, and the grid stays short
_TAIL_WIDTHS = 5.5  # how far the grid goes past the outermost components; a normal has 2e-8 beyond


@dataclass(frozen=True, eq=False)
class ScaleLaw:
    """log kappa as a mixture of narrow normals, each attribute of shape (components,).

    The controls give kappa at a few quantiles. With many parameters, each of those would hold
    the errors on a thin shell of its own, and no Markov chain could pass from one to the next.
    """

    centres: Array
    widths: Array
    log_probabilities: Array

    @staticmethod
    def through(kappas: Array, probabilities: Array) -> "ScaleLaw":
        """Smooth increasing values of kappa, and keep the mean and variance of their logs."""
        logs = np.log(kappas)
        gaps = np.gradient(logs) if len(logs) > 1 else np.zeros(1)
        widths, mean = np.maximum(_OVERLAP * gaps, _NARROWEST), probabilities @ logs
        variance = probabilities @ (logs - mean) ** 2
        shrinkage = np.sqrt(variance / (variance + probabilities @ widths**2))
        widths = np.maximum(shrinkage * widths, _NARROWEST)
        return ScaleLaw(mean + shrinkage * (logs - mean), widths, np.log(probabilities))

    @property
    def mean(self) -> float:
        """Of log kappa."""
        return float(np.exp(self.log_probabilities) @ self.centres)

    @property
    def sd(self) -> float:
        """Of log kappa."""
        squares = (self.centres - self.mean) ** 2 + self.widths**2
        return float(np.sqrt(np.exp(self.log_probabilities) @ squares))

    @property
    def log_heights(self) -> Array:
        """The log of each component's density at its centre, times its probability."""
        return self.log_probabilities - np.log(self.widths * np.sqrt(2 * np.pi))

    def log_density(self, log_kappa: Array) -> Array:
        terms = normal_terms(log_kappa[..., None], self.centres, self.widths, self.log_heights)
        return logsumexp(terms, axis=-1)

    def grid(self, rank: int) -> tuple[Array, Array]:
        """Return values of kappa^2, and log probabilities, that integrate it out of `rank` errors.

        The step is the width of the narrowest integrand, so the relative error is near 1e-8.
        """
        step = (self.widths.min() ** -2 + 2 * rank) ** -0.5
        tails = _TAIL_WIDTHS * self.widths
        logs = np.arange((self.centres - tails).min(), (self.centres + tails).max() + step, step)
        return np.exp(2 * logs), log_softmax(self.log_density(logs))
