"""The whitened log density and its gradient, for a linear bridge with normal or flat priors.

It is the density of `whitened.py`, written out for Numba. One compiled function serves every
panel and shape, and Numba keeps it on disk, so these fits never wait for PyTensor. `direct.py`
lays out the numbers that it reads.
"""

from ctypes import c_double, c_void_p
from typing import TYPE_CHECKING

import numba
import numpy as np
from numpy.typing import NDArray

from bayes_psc._likelihood.log_terms import normal_terms, student_terms
from bayes_psc._sampling.kappa_axis import log_kappa_at

if TYPE_CHECKING:
    from ctypes import _Pointer

    Pointer = _Pointer[c_double]

Vector = NDArray[np.float64]
HEADER = 4  # the numbers' count, whether kappa scales the errors, the rank, and the components
# Only compiled code calls these, and their wrappers for Python would take long to compile.
jit = numba.njit(  # type: ignore[call-overload]
    fastmath={"reassoc", "contract"},
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)
normal_term, student_term, on_kappa_axis = map(jit, (normal_terms, student_terms, log_kappa_at))


@jit
def square(x: float) -> float:
    """Not ``x**2``: its rounding, and so a seed's draws, would vary with PyTensor's import."""
    return x * x


@jit
def row_dot(matrix: Vector, row: int, vector: Vector) -> float:
    """Multiply one row of a flattened matrix by a vector."""
    entries, total = matrix[row * len(vector) :], 0.0
    for j in range(len(vector)):
        total += entries[j] * vector[j]
    return total


@jit
def add_row(matrix: Vector, row: int, weight: float, total: Vector) -> None:
    entries = matrix[row * len(total) :]
    for j in range(len(total)):
        total[j] += weight * entries[j]


@jit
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


@jit
def log_kappa_density(log_kappa: float, law: Vector, rank: int, count: int) -> tuple[float, float]:
    """Return log kappa's log prior less ``rank * log_kappa``, and that function's slope."""
    centres, widths, heights = law, law[count:], law[2 * count :]
    terms, slope = np.empty(count), -float(rank)
    for k in range(count):
        terms[k] = normal_term(log_kappa, centres[k], widths[k], heights[k])
    value = _log_sum(terms) - rank * log_kappa
    for k in range(count):
        slope -= terms[k] * (log_kappa - centres[k]) / square(widths[k])
    return value, slope


@jit
def _scale_mixture_density(
    x: Vector, gradient: Vector, numbers: Vector, rank: int, count: int
) -> float:
    """x is u, then the coordinate of log kappa. Given kappa, u is exactly a standard normal."""
    size = len(x) - 1
    log_kappa, jacobian, curvature = on_kappa_axis(x[size], numbers, np.sqrt)
    misfit, shares = numbers[3], numbers[4 + 3 * count :]
    cross_terms = shares[size:]
    value, slope = log_kappa_density(log_kappa, numbers[4:], rank, count)

    precision = np.exp(-2 * log_kappa)
    value -= precision * misfit / 2
    by_precision = -misfit / 2
    for j in range(size):
        z_precision = 1 + (precision - 1) * shares[j]
        mean = (1 - precision) * cross_terms[j] / z_precision
        value += (z_precision * square(mean) - np.log(z_precision) - square(x[j])) / 2
        by_precision -= mean * cross_terms[j] + shares[j] * (square(mean) + 1 / z_precision) / 2
        gradient[j] = -x[j]
    gradient[size] = jacobian * (slope - 2 * precision * by_precision) + curvature / jacobian
    return value + np.log(jacobian)


@jit
def student_mixture(errors: Vector, slopes: Vector, numbers: Vector, count: int) -> float:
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
        distance = row_dot(triangles, k, products)
        terms[k] = student_term(distance, constants[k], dof, rank, np.log1p)
        rates[k] = (dof + rank) / 2 / (dof + distance)
    value, cell = _log_sum(terms), 0
    for k in range(count):
        add_row(triangles, k, terms[k] * rates[k], pooled)
    for i in range(rank):
        for j in range(i + 1):
            slopes[i] -= pooled[cell] * errors[j]
            slopes[j] -= pooled[cell] * errors[i]
            cell += 1
    return value


@jit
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
        radius += square(u[j])
        weighted += 2 * powers[j] * square(u[j])
        total_power += powers[j]
    growth = np.log(radius / (2 * size))
    value = total_power * growth + np.log1p(weighted / radius)
    z, errors, slopes = np.empty(size), np.empty(rank), np.empty(rank)
    for j in range(size):
        z[j] = u[j] * np.exp(powers[j] * growth)

    for j in range(size):  # the gradient is in z at first
        gradient[j] = -linear[j] - row_dot(curvature, j, z)
        value += z[j] * (gradient[j] - linear[j]) / 2
    for i in range(rank):
        errors[i] = offset[i] + row_dot(to_errors, i, z)
    value += student_mixture(errors, slopes, mixture, count)
    for i in range(rank):
        add_row(to_errors, i, slopes[i], gradient)

    by_growth = total_power - 1
    for j in range(size):
        by_growth += gradient[j] * z[j] * powers[j]
    for j in range(size):
        radial = by_growth / radius + (1 + 2 * powers[j]) / (radius + weighted)
        gradient[j] = gradient[j] * np.exp(powers[j] * growth) + 2 * u[j] * radial
    return value


@jit
def status(value: float, gradient: Vector) -> int:
    """Return nutpie's code for a density and its gradient: 4 marks a point to reject."""
    for j in range(len(gradient)):
        value += gradient[j]
    return 0 if np.isfinite(value) else 4


def density(
    size: int, point: "Pointer", slopes: "Pointer", result: "Pointer", address: c_void_p
) -> int:
    """nutpie's callback for the density."""
    x, gradient = numba.carray(point, (size,)), numba.carray(slopes, (size,))
    header = numba.carray(address, (HEADER,), np.float64)
    numbers = numba.carray(address, (int(header[0]),), np.float64)[HEADER:]
    if header[1]:
        value = _scale_mixture_density(x, gradient, numbers, int(header[2]), int(header[3]))
    else:
        value = _student_mixture_density(x, gradient, numbers, int(header[2]), int(header[3]))
    numba.carray(result, (1,))[0] = value
    return status(value, gradient)


def keep(size: int, kept: int, point: "Pointer", result: "Pointer", address: c_void_p) -> int:
    """nutpie's callback for what to store of a draw: all of it."""
    x, out = numba.carray(point, (size,)), numba.carray(result, (size,))
    for j in range(len(x)):
        out[j] = x[j]
    return 0
