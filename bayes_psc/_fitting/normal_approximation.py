"""Normal stand-ins for the priors on the counterfactual's coefficients, and their posteriors.

They size the interval and test the priors. The samplers always use the priors themselves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from bayes_psc._priors.resolved import Native, ResolvedPriors, no_priors
from bayes_psc._sampling.prior_draws import sample_prior
from freq_psc import PanelError
from freq_psc._common.types import Array
from freq_psc.seam import Estimate

_DRAWS = 400  # of a PyMC prior: they give its quartiles to about 6% of its spread
_HARD = 1e-6  # the sd that stands for a constraint, as a share of what the data resolve


@dataclass(frozen=True, eq=False)
class NormalLaw:
    """theta = mean + factor @ z, for a standard normal z."""

    mean: Array
    factor: Array

    def standardised(self, plan: ResolvedPriors) -> tuple[Array, Array]:
        """Return A and b such that a normal prior's log density is ``-|A z - b|^2 / 2``."""
        rows = plan.rows @ self.factor
        sizes = np.linalg.norm(rows, axis=1)
        free = sizes > 0  # no prior moves a weight that the estimator holds at zero
        sd = np.maximum(plan.sd, _HARD * sizes)[free]
        return rows[free] / sd[:, None], (plan.mean - plan.rows @ self.mean)[free] / sd

    def given(self, plan: ResolvedPriors) -> "NormalLaw":
        """Return the posterior, with this law as the likelihood."""
        A, b = self.standardised(plan)
        q, r = np.linalg.qr(np.vstack([A, np.eye(A.shape[1])]))
        factor = solve_triangular(r, self.factor.T, trans="T").T
        return NormalLaw(self.mean + factor @ (b @ q[: len(b)]), factor)


def coefficient_priors(plan: ResolvedPriors, estimate: Estimate) -> ResolvedPriors:
    """Return normal priors like those on all but the trend, with their centres and spreads."""
    trend = estimate.form.trend
    kept = ~plan.rows[:, trend].any(axis=1)
    normal = replace(no_priors(len(estimate.theta)), bias=plan.bias)
    normal.add(plan.rows[kept], plan.mean[kept], plan.sd[kept])
    for learned in plan.learned:
        if learned.kind == "horseshoe":  # its quartiles are near those of N(0, global scale^2)
            normal.add(learned.rows, 0, learned.settings.min())
    for native in plan.natives:
        if not native.rows[:, trend].any():
            _add_native(normal, native)
    return normal


def _add_native(normal: ResolvedPriors, native: Native) -> None:
    total = native.rows.sum(axis=0, keepdims=True)
    if (alpha := native.concentration) is not None:
        # Independent normals, given their sum, with the Dirichlet's mean and covariance.
        mean = alpha / alpha.sum()
        normal.add(native.rows, mean, np.sqrt(mean / (alpha.sum() + 1)))
        normal.add(total, 1, 0)
    elif (draws := native_draws(native, _DRAWS)) is not None:
        (mean, sd), (sum_mean, sum_sd) = _quartile_fit(draws), _quartile_fit(draws.sum(axis=1))
        normal.add(native.rows, mean, sd)
        if sum_sd < np.linalg.norm(sd) / 2:  # a joint prior that holds the sum
            normal.add(total, sum_mean, sum_sd)


def _quartile_fit(draws: Array) -> tuple[Array, Array]:
    low, median, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    return median, (high - low) / (2 * ndtri(0.75))


def native_draws(native: Native, count: int) -> Array | None:
    """Draw from a PyMC prior, shape (count, its rows). An improper one gives None."""
    size = len(native.rows)
    alone = replace(no_priors(size), natives=[replace(native, rows=np.eye(size))])
    try:
        return sample_prior(alone, count, seed=0)
    except PanelError:
        return None
