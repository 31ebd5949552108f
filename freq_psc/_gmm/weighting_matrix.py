"""Weighting matrices, held as roots R with Omega = R'R."""

import numpy as np

from freq_psc._common.errors import PanelError
from freq_psc._common.linalg import column_sizes, whitener
from freq_psc._common.types import Array
from freq_psc._gmm.covariance import bartlett_root
from freq_psc._model.design import Design


def two_sls_root(instruments: Array) -> Array:
    """The root of (V'V / T)^-1, with redundant instruments dropped."""
    return whitener(instruments).T * np.sqrt(len(instruments))


def efficient_root(design: Design, instruments: Array, residuals: Array, lags: int) -> Array:
    """The root of S^-1, from first-step residuals."""
    first = two_sls_root(instruments)
    scores = instruments @ first.T * residuals[:, None]
    cov_factor = bartlett_root(scores, design.steps, lags) / np.sqrt(len(residuals))
    _, values, right = np.linalg.svd(cov_factor, full_matrices=False)
    if len(values) < len(first) or values[-1] <= 1e-7 * values[0]:
        raise PanelError(
            "The moments' covariance is singular, as it is when a period is fitted exactly, so "
            'there is no efficient weighting. Use weighting="2sls", or more periods.'
        )
    return right / values[:, None] @ first


def fixed_root(design: Design) -> Array:
    """The root of the identity or of the user's matrix."""
    size, n_moments = design.data.instruments.shape[1], design.n_bridge_moments
    given = design.options.weighting
    root = np.eye(size)
    if design.options.weighting_name == "matrix":
        factor = _matrix_root(given, n_moments, size)
        root[: len(factor), : len(factor)] = factor
    if (
        n_moments < size
        and design.options.moments == "two_stage"
        and not root[:n_moments, n_moments:].any()
    ):
        # The trend's moments are then solved exactly under any weight, so give them one
        # that keeps the system well scaled.
        first = design.data.instruments[:, :n_moments] @ root[:n_moments, :n_moments].T
        trend = whitener(design.data.instruments[:, n_moments:]).T
        root[n_moments:, n_moments:] = trend * column_sizes(first).max()
    return root


def _matrix_root(given: object, n_moments: int, size: int) -> Array:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape not in ((n_moments, n_moments), (size, size)):
        raise PanelError(
            f"A weighting matrix must be {n_moments} x {n_moments} (the proxy moments, then any "
            f"intercept and covariates) or {size} x {size} (with the trend's moments last), not "
            f"{matrix.shape}."
        )
    diagonal = np.diag(matrix)
    if np.isfinite(matrix).all() and (diagonal > 0).all():
        skew = np.abs(matrix - matrix.T) / np.sqrt(np.outer(diagonal, diagonal))
        try:
            if skew.max() < 1e-6:
                return np.linalg.cholesky((matrix + matrix.T) / 2).T
        except np.linalg.LinAlgError:
            pass
    raise PanelError("The weighting matrix must be finite, symmetric and positive definite.")
