"""The log density of `collapsed.py` and its gradient, for Numba. That module has the formulas."""

from ctypes import c_void_p
from typing import TYPE_CHECKING

import numba
import numpy as np

from bayes_psc._sampling.kernel import (
    Vector,
    add_row,
    jit,
    log_kappa_density,
    on_kappa_axis,
    row_dot,
    square,
    status,
    student_mixture,
    student_term,
)
from bayes_psc._sampling.latent_priors import Family

if TYPE_CHECKING:
    from bayes_psc._sampling.kernel import Pointer

# The numbers begin with where each of these parts starts, and where the last one ends. They are
# NumPy's integers, since Numba would compile a function anew for each of Python's that it is given.
SIZES, LATENTS, SCALES, MEAN_POSITIONS, AFFINE, TO_ERRORS, TO_ROWS, SHARES, NOISE = np.arange(9)
PARTS, _ONLY_ROW = 9, np.intp(0)
_STUDENT, _GAMMA, _INVERSE_GAMMA, _LOG_NORMAL, _BETA = map(int, list(Family)[:5])


@jit
def _part(numbers: Vector, which: int) -> Vector:
    return numbers[int(numbers[which]) : int(numbers[which + 1])]


@jit
def _latent(x: float, row: Vector) -> tuple[float, float, float, float]:
    """Return a latent number and its slope in x, and x's log prior density and its slope."""
    family, a, b, c, lower, upper = row[0], row[1], row[2], row[3], row[4], row[5]
    y = row[6] + row[7] * x
    v, dv, value, slope = y, 1.0, 0.0, 0.0  # the last two start as the log Jacobian's
    if lower > -np.inf and upper < np.inf:
        share = 1 / (1 + np.exp(-y))
        v, dv = lower + (upper - lower) * share, (upper - lower) * share / (1 + np.exp(y))
        value, slope = np.log(dv), 1 - 2 * share
    elif lower > -np.inf or upper < np.inf:
        dv = np.exp(y) if lower > -np.inf else -np.exp(y)
        v, value, slope = (lower if lower > -np.inf else upper) + dv, y, 1.0
    if family == _STUDENT:
        z = (v - b) / c
        value += student_term(z * z, 0.0, a, 1, np.log1p)
        slope -= (a + 1) * z / (a + z * z) * dv / c
    elif family == _GAMMA:
        value += (a - 1) * np.log(v) - v / b
        slope += ((a - 1) - v / b) * (dv / v)
    elif family == _INVERSE_GAMMA:
        value -= (a + 1) * np.log(v) + b / v
        slope += (b / v - (a + 1)) * (dv / v)
    elif family == _LOG_NORMAL:
        z = (np.log(v) - a) / b
        value -= np.log(v) + z * z / 2
        slope -= (1 + z / b) * (dv / v)
    elif family == _BETA:
        rest = 1 - v if upper < 1 else (upper - lower) / (1 + np.exp(y))
        value += (a - 1) * np.log(v) + (b - 1) * np.log(rest)
        slope += ((a - 1) / v - (b - 1) / rest) * dv
    return v, dv * row[7], value, slope * row[7]


@jit
def _project(q: Vector, w: Vector, width: int) -> float:
    """Make the rows of M orthonormal in place, and carry r along to w. Return log det L.

    Row i has no entry beyond its own place in the diagonal block.
    """
    log_det = 0.0
    for i in range(len(w)):
        row = q[i * width : (i + 1) * width - len(w) + i + 1]
        for k in range(i):
            other, overlap = q[k * width : (k + 1) * width - len(w) + k + 1], 0.0
            for j in range(len(other)):
                overlap += other[j] * row[j]
            for j in range(len(other)):
                row[j] -= overlap * other[j]
            w[i] -= overlap * w[k]
        norm = np.sqrt(row_dot(row, _ONLY_ROW, row))
        for j in range(len(row)):
            row[j] *= 1 / norm
        w[i] /= norm
        log_det += np.log(norm)
    return log_det


@jit
def _zeros(count: int) -> Vector:
    """Not `np.zeros`, which takes longer to compile."""
    vector = np.empty(count)
    for j in range(count):
        vector[j] = 0.0
    return vector


@jit
def _log_density(x: Vector, gradient: Vector, numbers: Vector) -> float:
    sizes, table, scales = _part(numbers, SIZES), _part(numbers, LATENTS), _part(numbers, SCALES)
    positions, affine = _part(numbers, MEAN_POSITIONS), _part(numbers, AFFINE)
    to_errors, to_rows = _part(numbers, TO_ERRORS), _part(numbers, TO_ROWS)
    shares, noise = _part(numbers, SHARES), _part(numbers, NOISE)
    scaled, rank, components = sizes[0] > 0, int(sizes[1]), int(sizes[2])
    n, m, d, first, last = int(sizes[3]), int(sizes[4]), len(shares), int(sizes[5]), int(sizes[6])
    value, width = 0.0, d + m

    # The latent numbers. The last place, that of NONE, holds a one.
    v, dv, by_v = np.empty(n + 1), np.empty(n), _zeros(n + 1)
    v[n], total = 1.0, 0.0
    for j in range(n):
        v[j], dv[j], log_prior, gradient[j] = _latent(x[j], table[8 * j : 8 * j + 8])
        value += log_prior
    for j in range(first, last):
        total += v[j]
    for j in range(first, last):
        v[j] /= total

    # At z = 0: the errors, the rows' misfits r, and then the normal priors' misfits.
    inputs, by_inputs = np.empty(len(positions)), _zeros(len(positions))
    count = len(affine) // len(positions)
    outputs, by_outputs = np.empty(count), _zeros(count)
    for j in range(len(positions)):
        inputs[j] = v[int(positions[j])]
    log_kappa, jacobian, curvature = 0.0, 1.0, 0.0
    if scaled:
        log_kappa, jacobian, curvature = on_kappa_axis(x[n], noise, np.sqrt)
    precision, by_precision = np.exp(-2 * log_kappa), 0.0
    for i in range(count):
        outputs[i] = row_dot(affine, i, inputs)
        if not rank <= i < rank + m:
            by_outputs[i] = -outputs[i] * (precision if i < rank else 1.0)
            value += by_outputs[i] * outputs[i] / 2
    w = outputs[rank : rank + m]

    # z's mean and sd given kappa.
    cross, mean, sd = _zeros(d), np.empty(d), np.empty(d)
    for i in range(rank):
        add_row(to_errors, i, outputs[i], cross)
        by_precision -= square(outputs[i]) / 2
    for j in range(d):
        sd[j] = 1 / np.sqrt(1 + (precision - 1) * shares[j])
        mean[j] = (1 - precision) * cross[j] * square(sd[j])
        value += square(mean[j] / sd[j]) / 2 + np.log(sd[j])

    # The rows: r = M xi for a standard normal xi.
    q, s, unsaturated = _zeros(m * width), np.empty(m), np.empty(m)
    for i in range(m):
        row = scales[6 * i : 6 * i + 6]
        variance = square(row[0] * v[int(row[1])] * v[int(row[2])]) * v[int(row[3])]
        unsaturated[i] = 1 / (1 + variance / v[int(row[4])]) if row[4] < n else 1.0
        s[i] = q[i * width + d + i] = np.sqrt(variance * unsaturated[i] + row[5])
        w[i] -= row_dot(to_rows, i, mean)
        for j in range(d):
            q[i * width + j] = to_rows[i * d + j] * sd[j]
    value -= _project(q, w, width) + row_dot(w, _ONLY_ROW, w) / 2
    xi, by_log_column = _zeros(width), _zeros(width)
    for i in range(m):
        add_row(q, i, w[i], xi)
        entries = q[i * width : (i + 1) * width]
        for j in range(width):
            by_log_column[j] -= square(entries[j])
    for j in range(width):
        by_log_column[j] += square(xi[j])
    for i in range(m):
        by_outputs[rank + i] = -xi[d + i] / s[i]

    if scaled:
        log_prior, slope = log_kappa_density(log_kappa, noise[3:], rank, components)
        value += log_prior + np.log(jacobian)
        for j in range(d):
            z = mean[j] + sd[j] * xi[j]
            by_precision -= (
                z * cross[j]
                + shares[j]
                * (square(z) + square(sd[j]) * (1 + by_log_column[j] - square(xi[j])))
                / 2
            )
            cross[j] = (1 - precision) * z  # now the slope in it
        for i in range(rank):
            by_outputs[i] += row_dot(to_errors, i, cross)
        gradient[n] = jacobian * (slope - 2 * precision * by_precision) + curvature / jacobian
    else:
        xi_0, by_xi, explained = x[n:], _zeros(width), _zeros(width)
        for i in range(m):
            add_row(q, i, -row_dot(q, i, xi_0), xi)
        for j in range(width):
            xi[j] += xi_0[j]
        errors, slopes = np.empty(rank), np.empty(rank)
        for i in range(rank):
            errors[i] = outputs[i] + row_dot(to_errors, i, xi[:d])
        value += student_mixture(errors, slopes, noise, components)
        value += (row_dot(errors, _ONLY_ROW, errors) - row_dot(xi_0, _ONLY_ROW, xi_0)) / 2
        for i in range(rank):
            by_outputs[i] += slopes[i] + errors[i]
            add_row(to_errors, i, slopes[i] + errors[i], by_xi[:d])
        for i in range(m):
            add_row(q, i, row_dot(q, i, by_xi), explained)
        for j in range(width):
            gradient[n + j] = by_xi[j] - explained[j] - xi_0[j]
        for i in range(m):
            by_outputs[rank + i] += explained[d + i] / s[i]
            by_log_column[d + i] -= explained[d + i] * (2 * xi[d + i] - xi_0[d + i])

    # Back to the latent numbers.
    for i in range(m):
        row = scales[6 * i : 6 * i + 6]
        by_log_sd = by_log_column[d + i] * (1 - row[5] / square(s[i]))
        for k in range(1, 5):
            power = unsaturated[i] if k < 4 else 1 - unsaturated[i]
            by_v[int(row[k])] += by_log_sd * (power if k < 3 else power / 2) / v[int(row[k])]
    for i in range(count):
        add_row(affine, i, by_outputs[i], by_inputs)
    for j in range(len(positions)):
        by_v[int(positions[j])] += by_inputs[j]
    along = row_dot(v[first:last], _ONLY_ROW, by_v[first:last])
    for j in range(n):
        gradient[j] += dv[j] * ((by_v[j] - along) / total if first <= j < last else by_v[j])
    return value


def density(
    size: int, point: "Pointer", slopes: "Pointer", result: "Pointer", address: c_void_p
) -> int:
    """nutpie's callback for the density."""
    x, gradient = numba.carray(point, (size,)), numba.carray(slopes, (size,))
    count = int(numba.carray(address, (PARTS + 1,), np.float64)[PARTS])
    value = _log_density(x, gradient, numba.carray(address, (count,), np.float64))
    numba.carray(result, (1,))[0] = value
    return status(value, gradient)
