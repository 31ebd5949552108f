"""The coefficients' natural sizes, so that priors and penalties do not depend on units."""

import numpy as np

from freq_psc._common.linalg import rms
from freq_psc._common.types import Array
from freq_psc._model import moments as mc


def coefficient_scales(
    form: mc.Form, data: mc.Arrays, theta: Array, n_pre: int, intercept: slice
) -> Array:
    """Return the size at which each bridge coefficient alone would match the outcome.

    That is the larger of two ratios over the pre periods, of root mean squares and of standard
    deviations. The intercept's also covers the level that the other terms could add.
    """
    y = data.y[:n_pre]
    level, sd = float(rms(y)), float(y.std())
    if form.link == "linear":
        columns = mc.untreated_gradient(form, data, theta)[:n_pre, : form.trend.start]
    else:
        columns = data.features[:n_pre]
        level, sd = max(1.0, abs(np.log(y.mean()))), 1.0
    sizes = np.where(columns.any(axis=0), rms(columns), 1.0)
    varies = columns.std(axis=0) > 1e-6 * sizes
    scales = np.maximum(level / sizes, sd / np.where(varies, columns.std(axis=0), np.inf))
    scales[intercept] = scales @ np.abs(columns.mean(axis=0))
    return scales
