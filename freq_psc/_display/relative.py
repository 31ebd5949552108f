"""The effect as a share of the counterfactual: the one definition of the headline percentage."""

import math

import numpy as np

from freq_psc._common.types import Array

CROSSES_ZERO = "the counterfactual crosses zero"


def relative_effect(
    att: float, observed: Array, averaging: Array | None = None, counterfactual: Array | None = None
) -> float:
    """Return `att` over the size of the mean counterfactual, or NaN where that is no base.

    The mean counterfactual is the mean outcome less `att`. The share has the effect's sign.

    Parameters
    ----------
    observed : ndarray, shape (periods,)
        The outcome over the periods that `att` averages.
    averaging : ndarray, shape (periods,), optional
        Their weights in `att`. By default, equal ones.
    counterfactual : ndarray, shape (periods,), optional
        The synthetic control. By default, the outcome less `att`.
    """
    if why_undefined(att, observed, averaging, counterfactual):
        return math.nan
    return att / abs(float(np.average(observed, weights=averaging)) - att)


def why_undefined(
    att: float, observed: Array, averaging: Array | None = None, counterfactual: Array | None = None
) -> str | None:
    """Say why `relative_effect` is NaN, if it is.

    An outcome that keeps one sign, as counts do, needs only a mean counterfactual of that sign.
    """
    base = float(np.average(observed, weights=averaging)) - att
    if base and (observed * base >= 0).all():
        return None
    if not base or (observed * base <= 0).all():
        return "the counterfactual is zero, or has the opposite sign to the outcome"
    path = observed - att if counterfactual is None else counterfactual
    return None if (path * base > 0).all() else CROSSES_ZERO
