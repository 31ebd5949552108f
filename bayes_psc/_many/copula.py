"""Joint draws of several posteriors' effects, whose errors are correlated.

A Gaussian copula joins them, so each keeps its own posterior. The copula's correlation is uncertain
too, and is drawn from an inverse Wishart law.

References
----------
Hoff (2007), "Extending the rank likelihood for semiparametric copula estimation", for a Gaussian
copula whose correlation is that of an inverse Wishart matrix.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from scipy.stats import invwishart, qmc

from bayes_psc._fitting.posterior import Posterior
from bayes_psc._results.marginal import Marginals
from freq_psc._common.types import Array
from freq_psc.seam import post_weights

# Sobol' points from a fixed seed, so that a contrast depends on no seed of the user's. So many give
# the ends of a 95% interval to about 0.5% of its width.
_MATRICES, _DRAWS_EACH = 256, 128
_SCORES = np.linspace(-4.5, 4.5, 181)  # at which each posterior's quantiles are worked out
_SMALLEST_EIGENVALUE = 1e-6


@dataclass(frozen=True, eq=False)
class Copula:
    """The errors' estimated correlation, shape (fits, fits), and its degrees of freedom."""

    correlation: Array
    degrees: float

    def given_priors(self, variance_ratios: Array) -> "Copula":
        """Allow for independent priors that multiply each fit's variance by these ratios.

        A ratio v leaves the share v of the error in the estimate. The rest of the posterior's
        variance is the prior's own, which no other fit shares.
        """
        shares = np.sqrt(np.minimum(variance_ratios, 1))
        correlation = self.correlation * np.outer(shares, shares)
        np.fill_diagonal(correlation, 1.0)
        return Copula(correlation, self.degrees)

    def scores(self) -> Array:
        """Return standard normal draws, shape (fits, draws)."""
        count = len(self.correlation)
        values, axes = np.linalg.eigh(self.correlation)
        scale = axes * np.maximum(values, _SMALLEST_EIGENVALUE) @ axes.T
        law = invwishart(self.degrees + count + 1, scale)
        factors = np.linalg.cholesky(law.rvs(_MATRICES, random_state=np.random.default_rng(0)))
        factors /= np.linalg.norm(factors, axis=2, keepdims=True)
        uniform = qmc.Sobol(count, seed=0).random(_MATRICES * _DRAWS_EACH)
        normal = ndtri(uniform.clip(1e-12, 1 - 1e-12)).reshape(_MATRICES, _DRAWS_EACH, count)
        return np.einsum("mij,mdj->imd", factors, normal).reshape(count, -1)


def effects_at(post: Posterior, scores: Array) -> pd.DataFrame:
    """Return the average, cumulative and relative effect at these normal scores' quantiles."""
    exact, columns = post._marginals("totals"), {}
    for k, (row, name) in enumerate({"average": "att", "cumulative": "cumulative"}.items()):
        if exact is None:
            quantiles = np.quantile(post._record.draws[name], ndtr(_SCORES))
        else:
            quantiles = Marginals(exact.array[:, [k] * len(_SCORES)]).quantile(ndtr(_SCORES))
        columns[row] = np.interp(scores, _SCORES, quantiles)
    panel, att = post.panel, columns["average"]
    weights = post_weights(panel, post._record.options, np.ones((1, 1)))[panel.n_pre :]
    outcome = np.average(panel.y[panel.n_pre :], weights=weights)
    # Past a counterfactual of zero the lift has no bound, as in `Posterior.effects`.
    base = np.maximum((outcome - att) * np.sign(outcome - post.att), 1e-12 * abs(outcome))
    return pd.DataFrame(columns | {"relative": att / (base if outcome else np.abs(att))})


def iroas_at(post: Posterior, returns: pd.DataFrame, scores: Array, cumulative: Array) -> Array:
    """Divide these cumulative effects by the spend that `Returns.draws` has at the same rank."""
    order = np.argsort(returns["incremental_outcome"].to_numpy())
    ranks = np.minimum((ndtr(scores) * len(order)).astype(int), len(order) - 1)
    to_total = returns["incremental_outcome"].std(ddof=0) / post._record.draws["cumulative"].std()
    return to_total * cumulative / returns["incremental_spend"].to_numpy()[order[ranks]]
