"""The whitened log density and its gradient, for a linear bridge with normal or flat priors.

It is the density of `whitened.py`, written out for Numba. One compiled function serves every
panel and shape, and Numba keeps it on disk, so these fits never wait for PyTensor. `direct.py`
lays out the numbers that it reads.
"""

from collections.abc import Callable
from ctypes import c_double, c_void_p
from functools import cache
from typing import TYPE_CHECKING

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.types import CPointer, double, int64, uint64, voidptr
from numba.core.typing import Signature
from numpy.typing import NDArray

from bayes_psc._likelihood.log_terms import normal_terms, student_terms

if TYPE_CHECKING:
    from ctypes import _Pointer

    Pointer = _Pointer[c_double]

Vector = NDArray[np.float64]
HEADER = 4  # the numbers' count, whether kappa scales the errors, the rank, and the components
_jit = numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")
_normal_terms, _student_terms = _jit(normal_terms), _jit(student_terms)


@_jit
def _square(x: float) -> float:
    """Not ``x**2``: its rounding, and so a seed's draws, would vary with PyTensor's import."""
    return x * x


@_jit
def _row_dot(matrix: Vector, row: int, vector: Vector) -> float:
    """Multiply one row of a flattened matrix by a vector."""
    entries, total = matrix[row * len(vector) :], 0.0
    for j in range(len(vector)):
        total += entries[j] * vector[j]
    return total


@_jit
def _add_row(matrix: Vector, row: int, weight: float, total: Vector) -> None:
    entries = matrix[row * len(total) :]
    for j in range(len(total)):
        total[j] += weight * entries[j]


@_jit
def _log_sum(terms: Vector) -> float:
    """Return log sum exp, and leave each term's share of the sum in its place."""
    top, total = -np.inf, 0.0
    for k in range(len(terms)):
        top = terms[k] if terms[k] > top else top
    for k in range(len(terms)):
        terms[k] = np.exp(terms[k] - top)
        total += terms[k]
    for k in range(len(terms)):
        terms[k] /= total
    return top + np.log(total)


@_jit
def _scale_mixture_density(
    x: Vector, gradient: Vector, numbers: Vector, rank: int, count: int
) -> float:
    """x is u, then standardised log kappa. Given kappa, u is exactly a standard normal."""
    size = len(x) - 1
    log_kappa, misfit = numbers[0] + numbers[1] * x[size], numbers[2]
    centres, widths, heights = numbers[3:], numbers[3 + count :], numbers[3 + 2 * count :]
    shares, cross_terms = numbers[3 + 3 * count :], numbers[3 + 3 * count + size :]

    terms, slope = np.empty(count), -float(rank)
    for k in range(count):
        terms[k] = _normal_terms(log_kappa, centres[k], widths[k], heights[k])
    value = _log_sum(terms) - rank * log_kappa
    for k in range(count):
        slope -= terms[k] * (log_kappa - centres[k]) / _square(widths[k])

    precision = np.exp(-2 * log_kappa)
    value -= precision * misfit / 2
    by_precision = -misfit / 2
    for j in range(size):
        z_precision = 1 + (precision - 1) * shares[j]
        mean = (1 - precision) * cross_terms[j] / z_precision
        value += (z_precision * _square(mean) - np.log(z_precision) - _square(x[j])) / 2
        by_precision -= mean * cross_terms[j] + shares[j] * (_square(mean) + 1 / z_precision) / 2
        gradient[j] = -x[j]
    gradient[size] = numbers[1] * (slope - 2 * precision * by_precision)
    return value


@_jit
def _mixture(errors: Vector, slopes: Vector, numbers: Vector, count: int) -> float:
    """Return the Student-t mixture's log density, and write its gradient to `slopes`."""
    rank = len(errors)
    dof, constants, triangles = numbers[0], numbers[1:], numbers[1 + count :]
    products, cell = np.empty(rank * (rank + 1) // 2), 0
    pooled, terms, rates = np.empty(len(products)), np.empty(count), np.empty(count)
    for i in range(rank):
        slopes[i] = 0.0
        for j in range(i + 1):
            products[cell], pooled[cell] = errors[i] * errors[j], 0.0
            cell += 1
    for k in range(count):
        distance = _row_dot(triangles, k, products)
        terms[k] = _student_terms(distance, constants[k], dof, rank, np.log1p)
        rates[k] = (dof + rank) / 2 / (dof + distance)
    value, cell = _log_sum(terms), 0
    for k in range(count):
        _add_row(triangles, k, terms[k] * rates[k], pooled)
    for i in range(rank):
        for j in range(i + 1):
            slopes[i] -= pooled[cell] * errors[j]
            slopes[j] -= pooled[cell] * errors[i]
            cell += 1
    return value


@_jit
def _student_mixture_density(
    u: Vector, gradient: Vector, numbers: Vector, rank: int, count: int
) -> float:
    """The errors are affine in z, and the normal priors quadratic."""
    size = len(u)
    powers, linear, curvature = numbers, numbers[size:], numbers[2 * size :]
    offset = curvature[size * size :]
    to_errors, mixture = offset[rank:], offset[rank + rank * size :]

    radius, weighted, total_power = float(size), 0.0, 0.0
    for j in range(size):
        radius += _square(u[j])
        weighted += 2 * powers[j] * _square(u[j])
        total_power += powers[j]
    growth = np.log(radius / (2 * size))
    value = total_power * growth + np.log1p(weighted / radius)
    z, errors, slopes = np.empty(size), np.empty(rank), np.empty(rank)
    for j in range(size):
        z[j] = u[j] * np.exp(powers[j] * growth)

    for j in range(size):  # the gradient is in z at first
        gradient[j] = -linear[j] - _row_dot(curvature, j, z)
        value += z[j] * (gradient[j] - linear[j]) / 2
    for i in range(rank):
        errors[i] = offset[i] + _row_dot(to_errors, i, z)
    value += _mixture(errors, slopes, mixture, count)
    for i in range(rank):
        _add_row(to_errors, i, slopes[i], gradient)

    by_growth = total_power - 1
    for j in range(size):
        by_growth += gradient[j] * z[j] * powers[j]
    for j in range(size):
        radial = by_growth / radius + (1 + 2 * powers[j]) / (radius + weighted)
        gradient[j] = gradient[j] * np.exp(powers[j] * growth) + 2 * u[j] * radial
    return value


def _density(
    size: int, point: "Pointer", slopes: "Pointer", result: "Pointer", address: c_void_p
) -> int:
    """nutpie's callback for the density. A result of 4 marks a point to reject."""
    x, gradient = numba.carray(point, (size,)), numba.carray(slopes, (size,))
    header = numba.carray(address, (HEADER,), np.float64)
    numbers = numba.carray(address, (int(header[0]),), np.float64)[HEADER:]
    if header[1]:
        value = _scale_mixture_density(x, gradient, numbers, int(header[2]), int(header[3]))
    else:
        value = _student_mixture_density(x, gradient, numbers, int(header[2]), int(header[3]))
    numba.carray(result, (1,))[0] = value
    for j in range(len(x)):
        value += gradient[j]
    return 0 if np.isfinite(value) else 4


def _keep(size: int, kept: int, point: "Pointer", result: "Pointer", address: c_void_p) -> int:
    """nutpie's callback for what to store of a draw: all of it."""
    x, out = numba.carray(point, (size,)), numba.carray(result, (size,))
    for j in range(len(x)):
        out[j] = x[j]
    return 0


@cache
def callbacks() -> tuple[CFunc, CFunc]:
    """Return nutpie's two C functions, from Numba's cache if it has them."""
    array = CPointer(double)
    return (
        _compile(_density, int64(uint64, array, array, array, voidptr)),
        _compile(_keep, int64(uint64, uint64, array, array, voidptr)),
    )


def _compile(function: Callable[..., int], signature: Signature) -> CFunc:
    try:
        return numba.cfunc(signature, cache=True)(function)
    except Exception:  # no folder can be written, or the cache is damaged
        return numba.cfunc(signature)(function)
