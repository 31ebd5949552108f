"""The log terms of the quasi-likelihood's mixtures, written once for NumPy, PyTensor and Numba.

They are plain arithmetic, so they take arrays, tensors or scalars. A mixture's log density is the
log-sum-exp of its terms, which each library has its own function for.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

Values: TypeAlias = Any  # a float, an ndarray or a PyTensor variable


def student_terms(
    distances: Values,
    log_constants: Values,
    dof: float,
    rank: int,
    log1p: Callable[[Values], Values],
) -> Values:
    """Return each multivariate Student-t component's log density, plus its log weight.

    `distances` are squared Mahalanobis distances, `log_constants` the terms at a distance of zero,
    and `log1p` is the calling library's.
    """
    return log_constants - (dof + rank) / 2 * log1p(distances / dof)


def normal_terms(x: Values, centres: Values, widths: Values, log_heights: Values) -> Values:
    """Return each univariate normal component's log density, plus its log weight."""
    z = (x - centres) / widths
    # Not z**2: in Numba its rounding, and so a seed's draws, would vary with PyTensor's import.
    return log_heights - z * z / 2
