"""How the treated units' innovations correlate within a period. It is estimated in two ways."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array, IntArray, Label
from freq_psc._methods.estimate import Estimate

# The least variance, as a share of what shared controls imply. A judgement: it lets the residuals
# decide, unless they are too few to be believed. benchmarks/rollouts.py measures the coverage.
_FLOOR = 0.5
_FEW_PERIODS = 12  # with no more residuals than this the floor is the whole; twice as many halve it
_FEWEST_COMMON = 3  # pre periods that two units must share: with fewer, a correlation is noise
# How many pre periods the correlation through shared controls counts for, beside the residuals'. A
# judgement: about where a sample correlation's error falls to the size of a typical correlation.
_PRIOR_PERIODS = 20


@dataclass(frozen=True, eq=False)
class NoiseSources:
    """What one fit's pre periods show of where its noise comes from.

    Attributes
    ----------
    units, loadings
        The treated unit and its donors, and each one's part in the gap's noise. A series' noise is
        taken to be in proportion to its changes. The loadings have a norm of one.
    rows, innovations : ndarray, shape (pre periods - 1,)
        The residuals, whitened as AR(1), and their rows in the data.
    """

    units: tuple[Label, ...]
    loadings: Array
    rows: IntArray
    innovations: Array

    @staticmethod
    def of(estimate: Estimate) -> "NoiseSources":
        panel = estimate.panel
        series = np.column_stack([panel.y, panel.W])[: panel.n_pre]
        sizes = np.diff(series, axis=0).std(axis=0)
        if estimate.form.linear and estimate.labels["weights"] == list(panel.donors):
            weights = estimate.donor_slopes(range(len(panel.donors)))[: panel.n_pre].mean(axis=0)
        else:
            weights = np.full(len(panel.donors), sizes[0] / (sizes[1:].sum() or 1.0))
        loadings = np.append(1, -weights) * sizes
        residuals = estimate.residuals[: panel.n_pre]
        residuals = residuals / (np.linalg.norm(residuals) or 1.0)
        rho = max(float(residuals[1:] @ residuals[:-1]), 0)
        return NoiseSources(
            (panel.treated, *panel.donors),
            loadings / (np.linalg.norm(loadings) or 1.0),
            panel._window.rows[1 : panel.n_pre],
            residuals[1:] - rho * residuals[:-1],
        )


def correlations(fits: Sequence[NoiseSources]) -> tuple[Array, ...]:
    """Return the residuals' correlation, and a floor from shared controls. Shapes (fits, fits).

    The first is right on average, but a few periods can put a sum's variance near zero.
    """
    observed, implied = _from_residuals(fits), _through_controls(fits)
    for matrix in (observed, implied):
        np.fill_diagonal(matrix, 1.0)
    periods = float(np.median([len(fit.rows) for fit in fits]))
    return observed, np.clip(_FEW_PERIODS / periods, _FLOOR, 1) * implied


def shrunk_correlation(fits: Sequence[NoiseSources]) -> tuple[Array, float]:
    """Return the residuals' correlation, shrunk toward that through shared controls.

    This is the update of an inverse Wishart prior. Its degrees of freedom come second.
    """
    periods = min(len(fit.rows) for fit in fits)
    total = periods + _PRIOR_PERIODS
    matrix = (periods * _from_residuals(fits) + _PRIOR_PERIODS * _through_controls(fits)) / total
    np.fill_diagonal(matrix, 1.0)
    return matrix, float(total)


def _through_controls(fits: Sequence[NoiseSources]) -> Array:
    """Shared controls alone. This has little sampling error."""
    units = dict.fromkeys(unit for fit in fits for unit in fit.units)
    places = {unit: j for j, unit in enumerate(units)}
    loadings = np.zeros((len(fits), len(places)))
    for row, fit in zip(loadings, fits, strict=True):
        row[[places[unit] for unit in fit.units]] = fit.loadings
    return loadings @ loadings.T


def _from_residuals(fits: Sequence[NoiseSources]) -> Array:
    """Also any shock that strikes the treated units and not their controls.

    Each pair uses the periods that it shares, so the matrix need not be positive definite.
    """
    shape = (1 + max(fit.rows[-1] for fit in fits), len(fits))
    innovations, seen = np.zeros(shape), np.zeros(shape)
    for j, fit in enumerate(fits):
        innovations[fit.rows, j], seen[fit.rows, j] = fit.innovations, 1
    squares = innovations.T**2 @ seen
    usable = (seen.T @ seen >= _FEWEST_COMMON) & (squares * squares.T > 0)
    return (
        usable * (innovations.T @ innovations) / np.sqrt(np.where(usable, squares * squares.T, 1))
    )
