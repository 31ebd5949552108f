"""From the data to indexed series, and from their estimate back to the data's units."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from freq_psc._common.types import Array
from freq_psc._methods.cross_fitted.covariates import CovariateEffects
from freq_psc._methods.cross_fitted.placebo_fits import CrossFit
from freq_psc._methods.cross_fitted.scaling import ControlPool


@dataclass(frozen=True, eq=False)
class Restored:
    """The treated unit's estimate in the data's units.

    Its entries are a weight for every control, the level, the treated unit's covariate
    coefficients, and each process's last state.

    Attributes
    ----------
    mean : ndarray, shape (entries,)
    covariance : ndarray, shape (entries, entries)
    influence, proxy_slopes : ndarray, shapes (entries, T0) and (entries, controls)
        See `Influence`.
    response : ndarray, shape (post periods, entries)
        Times the mean, this is the counterfactual after the start.
    """

    mean: Array
    covariance: Array
    influence: Array
    proxy_slopes: Array
    response: Array


def index(series: Array, n_pre: int, pool: ControlPool, units: float = 1.0) -> tuple[Array, Array]:
    """Centre and scale series of shape (periods, k) by their pre periods. Return the sizes too."""
    sizes = pool.sizes(series[:n_pre], units)
    return (series - series[:n_pre].mean(axis=0)) / sizes, sizes


def restore(
    fitted: CrossFit,
    pool: ControlPool,
    effects: CovariateEffects,
    features: Array,
    size: float,
    mean: float,
) -> Restored:
    """Undo the indexing, and add what the treated unit's covariate coefficients contribute.

    Parameters
    ----------
    features : ndarray, shape (T, controls + 1 + covariates)
        The controls, a column of ones and the treated unit's covariates.
    size, mean : float
        What the treated unit was divided by, and its pre-period mean.
    """
    count, members = pool.mixing.shape
    periods, n_covariates = fitted.influence.outcome.shape[1], len(effects.covariance)
    centres = features[:periods].mean(axis=0)
    sizes = pool.sizes(features[:periods, :count] @ pool.mixing)
    decayed = fitted.controls.response[:, members + 1 :]
    states = np.eye(decayed.shape[1])
    covariates = slice(count + 1, count + 1 + n_covariates)

    # The level moves by minus each feature's pre-period mean times its coefficient.
    scaling = block_diag(pool.mixing / sizes, 1, np.zeros((n_covariates, 0)), states)
    scaling[count] -= centres[:count] @ scaling[:count]
    influence = scaling @ fitted.influence.outcome
    direct = np.zeros((len(scaling), n_covariates))
    direct[count], direct[covariates] = -centres[covariates], np.eye(n_covariates)
    values = size * scaling @ fitted.own.mean[0] + direct @ effects.coefficients[0]
    values[count] += mean

    # The rest was fitted to the outcome less the covariates' part, so it shares that part's error.
    total = direct - influence @ (features[:periods] - centres)[:, covariates]
    covariance = size**2 * scaling @ fitted.own.covariance[0] @ scaling.T
    return Restored(
        values,
        covariance + total @ effects.covariance @ total.T,
        influence + total @ effects.influence,
        size * scaling @ fitted.influence.proxies @ (pool.mixing.T > 0),
        np.hstack([features[periods:], decayed]),
    )
