"""Step 3: ridge GMM on the proxy moments, for every target, half and prior at once.

With Q an orthonormal basis of the proxies' leading components, the moments are Q'(y - W alpha),
which are given the variance sigma^2 I. With the prior alpha ~ N(m, S), and M = Q'W,

    alpha = m + S M' (M S M' + sigma^2 I)^-1 Q'(y - W m).

One eigendecomposition, M S M' = U diag(lam) U', serves every sigma. Below, the leading axes are
always (targets, fits, priors), written (...).

The moments are those of Shi, Li, Miao, Hu and Tchetgen Tchetgen, "Theory for identification and
inference with synthetic controls". Principal components as instruments follow Bai and Ng (2010),
"Instrumental variable estimation in a data rich environment".
"""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array, IntArray
from freq_psc._methods.cross_fitted import hyperparameters as hp
from freq_psc._methods.cross_fitted.splits import Halves

_FLOOR = 1e-12  # what cross products can resolve, as a share of their size


@dataclass(frozen=True, eq=False)
class RidgeFits:
    """The fits of n donors from k moments.

    Attributes
    ----------
    alpha : ndarray, shape (..., n)
    m, S : ndarray, shapes (targets, fits, 1, n) and (..., n, n)
    R, instruments : ndarray, shape (..., k, n)
        alpha has the covariance S - R'R, and its derivative in Z'y is ``R.T @ instruments``.
    sigma2, residual_df, log_likelihood : ndarray, shape (...)
        The residual's variance, its degrees of freedom, and the pre periods' Gaussian likelihood.
    """

    alpha: Array
    m: Array
    S: Array
    R: Array
    instruments: Array
    sigma2: Array
    residual_df: Array
    log_likelihood: Array


def solve(series: Array, halves: Halves) -> RidgeFits:
    """Fit centred pre periods of shape (T0, columns), from their cross products alone."""
    periods, gram = len(series), series.T @ series
    m, S = _priors(halves.donor_closeness)

    # With X = [W, y], the residual at the prior mean is r = y - W m = X b.
    target = np.broadcast_to(halves.targets[:, None, None], (*halves.donors.shape[:2], 1))
    columns = np.concatenate([halves.donors, target], axis=2)
    b = np.concatenate([-m, np.ones((*m.shape[:3], 1))], axis=3)
    XtX = _block(gram, columns, columns)
    Xtr = _times(XtX, b)
    rtr, floor = np.vecdot(b, Xtr), _FLOOR * XtX[..., -1, -1]

    loadings = _components(gram, halves, periods)  # Q' = loadings Z'
    QtX = loadings @ _block(gram, halves.proxies, columns)
    M = QtX[..., :-1]
    MS = M @ S
    lam, U = np.linalg.eigh(MS @ M.mT)
    lam, D = np.maximum(lam, 0), U.mT @ MS
    moments = _times(U.mT, _times(QtX, b))

    # alpha = m + D'z, so the residual sum of squares, which sets sigma, is quadratic in z.
    quadratic, linear = D @ XtX[..., :-1, :-1] @ D.mT, _times(D, Xtr[..., :-1])
    sigma2 = np.maximum(rtr, floor) / (periods - 1)
    for _ in range(hp.SIGMA_ROUNDS):
        penalty = sigma2[..., None]
        inverse = 1 / (lam + penalty)
        z = inverse * moments
        rss = np.maximum(rtr + np.vecdot(_times(quadratic, z) - 2 * linear, z), floor)
        residual_df = periods - 1 - np.vecdot(inverse, lam)
        sigma2 = rss / residual_df

    penalised_rss = rss + np.vecdot(penalty * z * lam, z)
    log_determinant = -np.log(penalty * inverse).sum(axis=-1)
    root = np.sqrt(inverse)[..., None]
    return RidgeFits(
        alpha=m + _times(D.mT, z),
        m=m,
        S=S,
        R=root * D,
        instruments=root * U.mT @ loadings,
        sigma2=sigma2,
        residual_df=residual_df,
        log_likelihood=-((periods - 1) * np.log(penalised_rss) + log_determinant) / 2,
    )


def _priors(closeness: Array) -> tuple[Array, Array]:
    """Return m, and S = tau^2 (diag(s) - s s') + omega^2 m m', where s is the closeness's shares.

    The first term moves weight between donors and keeps the sum. The second scales all together.
    """
    m = closeness[:, :, None] ** hp.CLOSENESS_POWER
    m /= m.sum(axis=-1, keepdims=True)
    s = (closeness / closeness.sum(axis=-1, keepdims=True))[:, :, None, :, None]
    contrasts = s * (np.eye(m.shape[-1]) - s.mT)
    omega_m = hp.OMEGA[:, None, None] * m[..., None]
    return m, hp.TAU[:, None, None] ** 2 * contrasts + omega_m * omega_m.mT


def _components(gram: Array, halves: Halves, periods: int) -> Array:
    """Return the loadings of the proxies' leading orthonormal components, shape (..., k, n).

    Each proxy is first scaled by its closeness.
    """
    wanted = max(2, periods // hp.PERIODS_PER_COMPONENT)
    k = min(wanted, periods - 2, halves.proxies.shape[-1], hp.MOST_COMPONENTS)
    closeness = halves.proxy_closeness[:, :, None, :, None]
    ZtZ = closeness * _block(gram, halves.proxies, halves.proxies) * closeness.mT
    values, vectors = np.linalg.eigh(ZtZ)
    norms = np.sqrt(values[..., None, -k:] + _FLOOR * values[..., None, -1:])
    return (closeness * vectors[..., -k:] / norms).mT


def _block(gram: Array, rows: IntArray, columns: IntArray) -> Array:
    """Gather each fit's cross products, shape (targets, fits, 1, rows, columns)."""
    return gram[rows[:, :, None, :, None], columns[:, :, None, None, :]]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
