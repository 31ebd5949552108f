"""The subvector Anderson-Rubin set for the average effect."""

import math

import numpy as np
from scipy.special import fdtrc, fdtri

from freq_psc._errors import PanelError, check_level
from freq_psc._gmm.covariance import lag_one_correlation
from freq_psc._gmm.solve import Solution
from freq_psc._inference.sets import ConfidenceSet, Pieces
from freq_psc._model.design import Design
from freq_psc._model.linalg import complement, span
from freq_psc._types import Array


def anderson_rubin(design: Design, solution: Solution, level: float) -> ConfidenceSet:
    """Collect the effects for which some weights leave residuals that the instruments miss.

    The statistic, minimised over the other parameters, is compared with an F distribution. That
    assumes noise of constant variance. Under ``cov="hac"`` the critical value is multiplied by
    (1 + rho) / (1 - rho), for the residuals' positive lag-one autocorrelation rho.
    """
    check_level(level)
    if not design.form.linear:
        raise PanelError(
            "The Anderson-Rubin set needs a linear bridge without shared covariates. Use "
            "freq_psc.conformal_average."
        )
    data = design.data
    basis = span(data.instruments)
    average = design.averaging @ data.effects
    unit_effect = data.effects @ average / (average @ average)
    others = span(np.hstack([data.features, data.effects @ complement(average[:, None])]))
    restrictions, dof = basis.shape[1] - others.shape[1], len(data.y) - basis.shape[1]
    if restrictions < 1 or dof < data.features.shape[1]:
        raise PanelError(
            f"The Anderson-Rubin set needs spare periods, but {basis.shape[1]} instruments serve "
            f"{others.shape[1] + 1} parameters over {len(data.y)} periods. Set proxy_components."
        )
    rho = lag_one_correlation(solution.residuals, design.steps) if solution.lags else 0.0
    inflation = max(1.0, (1 + rho) / (1 - rho)) * restrictions / dof

    # An effect is accepted if r'(P - share I) r <= 0 for some value of the other parameters.
    odds = inflation * fdtri(restrictions, dof, level)
    targets = np.column_stack([data.y, unit_effect])
    targets -= others @ (others.T @ targets)
    columns = np.hstack([targets, others])
    form = (basis.T @ columns).T @ (basis.T @ columns) - odds / (1 + odds) * columns.T @ columns
    pieces: Pieces = ((-math.inf, math.inf),)
    if np.linalg.eigvalsh(form[2:, 2:])[0] > 0:
        pieces = _not_positive(
            form[:2, :2] - form[:2, 2:] @ np.linalg.solve(form[2:, 2:], form[2:, :2])
        )

    at_zero = basis.T @ span(np.column_stack([targets[:, 0], others]))
    share = np.linalg.svd(at_zero, compute_uv=False)[-1] ** 2
    p = fdtrc(restrictions, dof, share / max(1 - share, 1e-16) / inflation)
    return ConfidenceSet(pieces, level, float(p))


def _not_positive(form: Array) -> Pieces:
    """Return where (1, -x) form (1, -x)' is at most zero."""
    (c, b), (_, a) = form.tolist()
    if b * b < a * c:
        return () if a > 0 else ((-math.inf, math.inf),)
    low, high = sorted((b + sign * math.sqrt(b * b - a * c)) / a for sign in (-1, 1))
    return ((low, high),) if a > 0 else ((-math.inf, low), (high, math.inf))
