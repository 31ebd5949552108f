"""Rank-aware linear algebra that does not depend on the columns' units."""

import numpy as np

from freq_psc._types import Array

RANK_TOLERANCE = 1e-10


def column_sizes(matrix: Array) -> Array:
    """Return each column's norm, with 1 for a column of zeros."""
    sizes = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return np.where(sizes > 0, sizes, 1.0)


def whitener(matrix: Array) -> Array:
    """Return A such that ``matrix @ A`` has orthonormal columns, shape (columns, rank)."""
    sizes = column_sizes(matrix)
    _, values, right = np.linalg.svd(matrix / sizes, full_matrices=False)
    keep = values > RANK_TOLERANCE * values[0]
    return right[keep].T / values[keep] / sizes[:, None]


def span(matrix: Array) -> Array:
    """Return an orthonormal basis of the columns' span."""
    return matrix @ whitener(matrix) if matrix.size else matrix


def partial_out(matrix: Array, controls: Array) -> Array:
    """Return the residuals of a regression on `controls`."""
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
    q, r = np.linalg.qr(scaled[order])
    inverse = np.empty(matrix.shape[::-1])
    inverse[:, order] = np.linalg.solve(r, q.T)
    return inverse / sizes[:, None]


def complement(columns: Array) -> Array:
    """Return an orthonormal basis of the space orthogonal to independent columns."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]
