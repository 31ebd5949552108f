"""How a proxy's own noise would reach the moments."""

from collections.abc import Sequence

import numpy as np

from freq_psc._common.linalg import column_sizes, partial_out
from freq_psc._common.types import Array
from freq_psc._model.bridges import Sieve, as_bridge
from freq_psc._model.design import Design
from freq_psc._panel.panel import Panel


def own_noise(panel: Panel, chosen: Sequence[int]) -> Array:
    """Estimate the size of each proxy's own noise: what the other controls' factors leave of it.

    The factors are their leading principal components, as many as there are donors. Those are
    noisy themselves, so the estimate errs on the large side.
    """
    controls = np.hstack([panel.Z, panel.W])[: panel.n_pre]
    sizes = column_sizes(controls)
    left, values, right = np.linalg.svd(controls / sizes, full_matrices=False)
    reduced = values[:, None] * right  # the same columns, in at most as many rows as columns
    count = min(len(panel.donors), panel.n_pre - 2)
    noise = []
    for j in chosen:
        factors = np.linalg.svd(np.delete(reduced, j, axis=1), full_matrices=False)[0][:, :count]
        rest = partial_out(controls[:, j], np.column_stack([left @ factors, np.ones(len(left))]))
        noise.append(np.sqrt(rest @ rest / (len(rest) - count - 1)))
    return np.array(noise)


def instrument_slopes(design: Design, chosen: list[int]) -> Array:
    """Return the mean slope of each proxy term in each chosen proxy, shape (terms, chosen)."""
    panel = design.panel
    curved = design.logs or isinstance(as_bridge(design.options.bridge), Sieve)
    if design.options.instruments is None and not curved:
        loadings = design.proxies.loadings
        return (np.eye(len(panel.proxies)) if loadings is None else loadings.T)[:, chosen]
    # For normal noise a regression's slopes are the mean derivatives (Stein's lemma).
    rows = len(design.proxies.values)
    n_controls = design.form.trend.start - len(design.labels["weights"])
    terms = design.data.instruments[:rows, : design.n_bridge_moments - n_controls]
    centred = panel.Z[:rows] - panel.Z[:rows].mean(axis=0)
    return np.linalg.lstsq(centred, terms)[0].T[:, chosen]
