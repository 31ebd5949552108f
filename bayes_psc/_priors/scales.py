"""The sizes that default priors take from the data, so that units do not matter."""

import numpy as np

from freq_psc._model import moments as mc
from freq_psc._model.design import Design
from freq_psc._model.linalg import rms
from freq_psc._types import Array


def coefficient_scales(design: Design, theta: Array) -> Array:
    """Return the size at which each bridge coefficient alone would match the outcome.

    That is the larger of two ratios over the pre periods, of root mean squares and of standard
    deviations. The intercept's also covers the level that the other terms could add.
    """
    form, n_pre = design.form, design.panel.n_pre
    y = design.data.y[:n_pre]
    level, spread = float(rms(y)), float(y.std())
    if form.link == "linear":
        columns = mc.untreated_gradient(form, design.data, theta)[:n_pre, : form.trend.start]
    else:
        columns = design.data.features[:n_pre]
        level, spread = max(1.0, abs(np.log(y.mean()))), 1.0
    sizes = np.where(columns.any(axis=0), rms(columns), 1.0)
    varies = columns.std(axis=0) > 1e-6 * sizes
    scales = np.maximum(level / sizes, spread / np.where(varies, columns.std(axis=0), np.inf))
    scales[design.blocks["intercept"]] = scales @ np.abs(columns.mean(axis=0))
    return scales


def effect_scale(design: Design, theta: Array) -> float:
    """Return a size that no effect much exceeds: the largest outcome or synthetic control."""
    if design.form.ratio:
        return 1.0
    control = mc.untreated_mean(design.form, design.data, theta)
    return float(max(np.abs(design.data.y).max(), np.abs(control).max()))
