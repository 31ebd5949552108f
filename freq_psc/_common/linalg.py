"""Rank-aware linear algebra that does not depend on the columns' units."""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from freq_psc._common.types import Array, IntArray

RANK_TOLERANCE = 1e-10
_CLEARLY_FULL_RANK = 1e8  # a bound on the condition number, well inside that tolerance


def column_sizes(matrix: Array) -> Array:
    """Return each column's norm, with 1 for a column of zeros."""
    sizes = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    sizes[~(sizes > 0)] = 1.0
    return sizes


def whitener(matrix: Array) -> Array:
    """Return A such that ``matrix @ A`` has orthonormal columns, shape (columns, rank)."""
    sizes = column_sizes(matrix)
    scaled, (rows, count) = matrix / sizes, matrix.shape
    if 0 < count <= rows:  # a QR factor is several times cheaper than the SVD
        scaled = lapack.dgeqrf(scaled)[0][:count] * _upper_triangle(count)
        inverse, singular = lapack.dtrtri(scaled)
        if not singular and np.abs(inverse).max() * count**1.5 < _CLEARLY_FULL_RANK:
            return inverse / sizes[:, None]
    _, values, right = np.linalg.svd(scaled, full_matrices=False)
    keep = values > RANK_TOLERANCE * values[0]
    return right[keep].T / values[keep] / sizes[:, None]


@lru_cache(maxsize=16)
def _upper_triangle(size: int) -> Array:
    return np.triu(np.ones((size, size)))


def span(matrix: Array) -> Array:
    """Return an orthonormal basis of the columns' span."""
    return matrix @ whitener(matrix) if matrix.size else matrix


def partial_out(matrix: Array, controls: Array) -> Array:
    """Return the residuals of a regression on `controls`."""
    if not controls.size:
        return matrix.copy()
    basis = span(controls)
    return matrix - basis @ (basis.T @ matrix)


def rms(values: Array) -> Array:
    """Return the root mean square along the first axis."""
    return np.sqrt(np.mean(np.square(values), axis=0))


def left_inverse(matrix: Array) -> Array:
    """Return the least-squares inverse of a tall matrix, without normal equations.

    Rows are sorted by size first, which keeps Householder QR accurate when their units differ.
    """
    sizes = column_sizes(matrix)
    scaled = matrix / sizes
    order = np.argsort(-np.abs(scaled).max(axis=1))
    inverse = np.empty(matrix.shape[::-1])
    if len(inverse) > len(matrix):
        raise np.linalg.LinAlgError("The matrix has more columns than rows.")
    if len(inverse):
        packed, reflectors, *_ = lapack.dgeqrf(scaled[order])
        q = lapack.dorgqr(packed, reflectors)[0]
        inverse[:, order], singular = lapack.dtrtrs(packed[: len(inverse)], q.T)
        if singular:
            raise np.linalg.LinAlgError("The matrix's columns are collinear.")
    return inverse / sizes[:, None]


def complement(columns: Array) -> Array:
    """Return an orthonormal basis of the space orthogonal to independent columns."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def covariance_root(covariance: Array) -> Array:
    """Return R with ``R.T @ R = covariance``, shape (rank, size), whatever the entries' units."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 0))
    sizes[sizes == 0] = 1.0
    values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
    keep = values > 1e-14 * values[-1]
    return (vectors[:, keep] * np.sqrt(values[keep])).T * sizes


def lag_one_correlation(series: Array, steps: IntArray) -> float:
    """Return the uncentred autocorrelation over adjacent periods."""
    adjacent = np.diff(steps) == 1
    total = series @ series
    return float((series[1:] * series[:-1]) @ adjacent / total) if total > 0 else 0.0
