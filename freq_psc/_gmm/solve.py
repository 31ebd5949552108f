"""The GMM estimate and its sandwich covariance."""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.errors import PanelError
from freq_psc._common.linalg import left_inverse
from freq_psc._common.types import Array, IntArray
from freq_psc._gmm.covariance import automatic_lags, bartlett_root
from freq_psc._gmm.nonlinear import first_guess, minimise
from freq_psc._gmm.weighting_matrix import efficient_root, fixed_root, two_sls_root
from freq_psc._model import moments as mc
from freq_psc._model.design import Design
from freq_psc._model.options import Options


@dataclass(frozen=True, eq=False)
class Solution:
    """A GMM solution.

    Attributes
    ----------
    theta : ndarray, shape (parameters,)
    residuals : ndarray, shape (T,)
    root : ndarray, shape (rank, moments)
        The weighting matrix is ``root.T @ root``.
    bread : ndarray, shape (parameters, moments)
        B = (G' Omega G)^-1 G' Omega.
    influence : ndarray, shape (T, parameters)
        H = V B' / T, so that theta_hat - theta = H'r, exactly for a linear bridge.
    cov_factor : ndarray, shape (rows, parameters)
        The covariance is ``cov_factor.T @ cov_factor``.
    """

    theta: Array
    residuals: Array
    root: Array
    bread: Array
    influence: Array
    cov_factor: Array
    lags: int
    objective: float


def solve(design: Design, weighting: str | None = None) -> Solution:
    """Solve the design under its own weighting, or under "2sls" or "efficient"."""
    return solution_at(design, *point_estimate(design, weighting))


def point_estimate(
    design: Design, weighting: str | None = None, near: Array | None = None
) -> tuple[Array, Array, int | None]:
    """Return theta, the weighting's root and any lags that the weighting fixed.

    Given the solution of a `near` problem, a nonlinear fit tries other starts only if it must.
    """
    weighting = weighting or design.options.weighting_name
    form, data = design.form, design.data
    theta = np.zeros(len(design.names)) if form.linear else first_guess(design)
    lags = None
    if weighting in ("identity", "matrix"):
        root = fixed_root(design)
        theta = _minimise(design, root, theta, near)
    else:
        # Shared covariates move the instruments, so their weighting is updated once.
        for _ in range(2 if form.n_shared else 1):
            root = two_sls_root(mc.instruments(form, data, theta))
            theta = _minimise(design, root, theta, near)
        if weighting == "efficient":
            residuals = mc.residual(form, data, theta)
            lags = choose_lags(design.options, design.steps, residuals)
            root = efficient_root(design, mc.instruments(form, data, theta), residuals, lags)
            theta = _minimise(design, root, theta, near)
    return theta, root, lags


def solution_at(design: Design, theta: Array, root: Array, lags: int | None = None) -> Solution:
    """Evaluate the residuals, the objective and the sandwich at `theta`."""
    form, data = design.form, design.data
    residuals = mc.residual(form, data, theta)
    instruments = mc.instruments(form, data, theta)
    bread = _bread(design, root, theta)
    influence = instruments @ bread.T / len(residuals)
    lags = choose_lags(design.options, design.steps, residuals) if lags is None else lags
    cov_factor = bartlett_root(influence * residuals[:, None], design.steps, lags)
    weighted = root @ (residuals @ instruments) / len(residuals)
    return Solution(
        theta, residuals, root, bread, influence, cov_factor, lags, float(weighted @ weighted)
    )


def _bread(design: Design, root: Array, theta: Array) -> Array:
    slope = root @ mc.jacobian(design.form, design.data, theta)
    if design.null.size:
        return design.identified @ left_inverse(slope @ design.identified) @ root
    return left_inverse(slope) @ root


def _minimise(design: Design, root: Array, theta: Array, near: Array | None) -> Array:
    if len(root) < design.identified.shape[1]:
        raise PanelError(
            f"Only {len(root)} moments are independent, too few for {design.identified.shape[1]} "
            "parameters. Leave out collinear covariates or proxies, or add proxies."
        )
    if not design.form.linear:
        return minimise(design, root, theta, near)
    bread = _bread(design, root, theta)
    for _ in range(2):  # one Newton step is exact; the second removes rounding error
        theta = theta + bread @ mc.moments(design.form, design.data, theta)
    return theta


def choose_lags(options: Options, steps: IntArray, residuals: Array) -> int:
    """Return the Bartlett lags that the options call for."""
    if options.cov == "hc":
        return 0
    if options.lags is None:
        return automatic_lags(residuals, steps)
    if options.lags >= steps[-1]:
        raise PanelError(f"lags={options.lags} must be below the number of periods, {steps[-1]}.")
    return int(options.lags)
