"""Independent draws, for a linear bridge with normal or flat priors.

A Student-t is a normal whose variance has an inverse-gamma factor. Given the component and that
factor, the prior's rows are noisy observations of a normal vector. So draw the pair from its
marginal posterior, with the factor on a fine grid, and then theta by Matheron's rule.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from bayes_psc._likelihood.mixture import NORMAL_DOF, Mixture, apply_each
from bayes_psc._sampling.target import Draws, Target
from freq_psc._common.types import Array, IntArray

_TAIL = 16.0  # the grid ends where the log density must have fallen by this much
_MOST_NODES = 1500


def sample_exact(target: Target, chains: int, draws: int, seed: int) -> Draws:
    """Draw from the posterior; for a nonlinear bridge, from its linearisation."""
    likelihood, plan, mixture = target.likelihood, target.plan, target.likelihood.mixture
    estimate, count = target.centre, chains * draws
    rng = np.random.default_rng(seed)
    rows = _PriorRows.of(target) if len(plan.rows) else None
    which, inflation = _draw_components(mixture, rows, count, rng)

    errors = apply_each(mixture.roots, which, rng.standard_normal((count, mixture.rank)))
    errors *= np.sqrt(inflation)[:, None]
    own_noise = rng.standard_normal((count, len(plan.rows)))
    departures = rng.standard_normal((count, plan.bias.shape[1]))
    if rows is not None:
        miss = rows.gap - errors @ rows.on_errors.T - departures @ rows.on_departures.T
        miss = apply_each(rows.rotations, which, miss - own_noise @ rows.on_noise.T)
        miss /= 1 + (inflation[:, None] - 1) * rows.shares[which]
        pull = apply_each(rows.rotations.transpose(0, 2, 1), which, miss)
        errors += inflation[:, None] * apply_each(mixture.scales, which, pull @ rows.on_errors)
        departures += pull @ rows.on_departures

    theta = estimate + errors @ likelihood.factor.T + departures @ plan.bias.T
    log_prior = plan.log_density(theta) - 0.5 * np.sum(departures**2, axis=1)
    noise = mixture.noise_draws(which, inflation)
    return Draws(
        theta.reshape(chains, draws, -1),
        {name: values.reshape(chains, draws) for name, values in noise.items()},
        errors.reshape(chains, draws, -1),
        log_prior.reshape(chains, draws),
    )


@dataclass(frozen=True, eq=False)
class _PriorRows:
    """gap = on_errors @ e + on_departures @ delta + on_noise @ (standard normal).

    Under component k and variance factor f, ``rotations[k] @ gap`` has independent entries of
    variance ``1 + (f - 1) * shares[k]``.
    """

    gap: Array
    on_errors: Array
    on_departures: Array
    on_noise: Array
    rotations: Array
    shares: Array
    log_dets: Array

    @staticmethod
    def of(target: Target) -> "_PriorRows":
        plan, likelihood = target.plan, target.likelihood
        parts = [plan.rows @ likelihood.factor, plan.rows @ plan.bias, np.diag(plan.sd)]
        root = np.asarray(np.linalg.qr(np.hstack(parts).T, mode="r")).T
        gap, errors, departures, noise = (
            solve_triangular(root, part, lower=True) if part.size else part
            for part in (plan.mean - plan.rows @ target.centre, *parts)
        )
        explained = errors @ likelihood.mixture.scales @ errors.T
        roots = np.linalg.cholesky(explained + departures @ departures.T + noise @ noise.T)
        inverses = np.linalg.inv(roots)
        shares, vectors = np.linalg.eigh(inverses @ explained @ inverses.transpose(0, 2, 1))
        log_dets = 2 * np.log(np.einsum("kii->ki", roots)).sum(axis=1)
        rotations = vectors.transpose(0, 2, 1) @ inverses
        return _PriorRows(gap, errors, departures, noise, rotations, shares.clip(0, 1), log_dets)


def _draw_components(
    mixture: Mixture, rows: _PriorRows | None, count: int, rng: np.random.Generator
) -> tuple[IntArray, Array]:
    dof = mixture.dof
    if rows is not None and mixture.factors is not None:
        factors, log_weights = mixture.components
        variance = 1 + (factors[:, None] - 1) * rows.shares[0]
        misfit = np.log(variance) + (rows.rotations[0] @ rows.gap) ** 2 / variance
        masses = softmax(log_weights - misfit.sum(axis=1) / 2)
        return np.zeros(count, dtype=np.int64), rng.choice(factors, count, p=masses)
    if rows is None or dof >= NORMAL_DOF:
        return mixture.draw(count, rng)

    squares = (rows.rotations @ rows.gap) ** 2
    nodes = _log_factor_grid(dof, squares, rows.shares)
    log_mass = (mixture.log_weights - rows.log_dets / 2)[:, None] - _penalty(dof, nodes)
    for square, share in zip(squares.T, rows.shares.T, strict=True):
        variance = 1 + np.expm1(nodes) * share[:, None]
        log_mass -= (np.log(variance) + square[:, None] / variance) / 2
    which, node = np.divmod(
        rng.choice(log_mass.size, count, p=softmax(log_mass.ravel())), len(nodes)
    )
    return which, np.exp(nodes[node] + (nodes[1] - nodes[0]) * rng.uniform(-0.5, 0.5, count))


def _penalty(dof: float, log_factor: Array) -> Array:
    """Minus the log prior density of the log variance factor, which is zero at its mode."""
    return dof / 2 * (log_factor + np.expm1(-log_factor))


def _log_factor_grid(dof: float, squares: Array, shares: Array) -> Array:
    """Cover the prior's bulk, and the larger variances that a conflicting prior may call for."""
    trial = np.geomspace(1e-3, 60, 200)

    def reach(sign: int, drop: float) -> float:
        return float(np.interp(drop, _penalty(dof, sign * trial), trial))

    # A larger factor gains no more than the whole misfit, and nothing once it explains it.
    gain = squares.sum(axis=1).max() / 2
    enough = np.log1p((squares / np.maximum(shares, 1e-30)).sum(axis=1).max() / dof)
    low = -reach(-1, _TAIL + shares.shape[1])
    high = min(reach(1, _TAIL + gain), enough + reach(1, _TAIL))
    spacing = np.sqrt(2 / (dof + shares.shape[1])) / 3
    return np.linspace(low, high, min(_MOST_NODES, int((high - low) / spacing) + 2))
