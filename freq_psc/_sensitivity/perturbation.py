"""A panel with a violation of the assumptions put into its post periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from freq_psc._common.types import Array, Label
from freq_psc._panel.panel import Panel
from freq_psc._roles.labels import as_labels, find_labels


@dataclass(frozen=True, eq=False)
class Perturbation:
    """A change to some units' outcomes after the start, to be scaled by any size.

    Attributes
    ----------
    path : ndarray, shape (post periods,)
        In the outcome's units.
    loadings : mapping of unit to float
        The multiple of `path` that each unit gets.
    """

    panel: Panel
    path: Array
    loadings: Mapping[Label, float]

    @staticmethod
    def drift(panel: Panel, counterfactual: Array) -> "Perturbation":
        """Raise the treated unit steadily, by the whole of its counterfactual in the last period.

        `counterfactual` has shape (T,).
        """
        elapsed = panel.steps[panel.n_pre :] - panel.steps[panel.n_pre - 1]
        squares = sum(weight**2 for weight in panel.group.values())
        loadings = {unit: weight / squares for unit, weight in panel.group.items()}
        path = elapsed / elapsed[-1] * np.abs(counterfactual[panel.n_pre :])
        return Perturbation(panel, path, loadings)

    @staticmethod
    def spillover(panel: Panel, amount: float, donors: Sequence[Label] | None) -> "Perturbation":
        """Raise these donors by one amount, or by default every control, proxies included."""
        driven = {*panel.group, *panel.surrogates, *panel.surrogate_proxies}
        units = [unit for unit in panel._source.units if unit not in driven]
        if donors is not None:
            units = list(find_labels(as_labels(donors), panel.donors, "donor"))
        return Perturbation(panel, np.full(panel.n_post, amount), dict.fromkeys(units, 1.0))

    def apply(self, size: float) -> Panel:
        """Return the panel with `size` times the change, and with the same roles."""
        source, rows = self.panel._source, self.panel._window.rows[self.panel.n_pre :]
        loadings = np.array([self.loadings.get(unit, 0.0) for unit in source.units])
        outcomes = source.values[source.outcome].copy()
        outcomes[rows] += size * np.outer(self.path, loadings)
        changed = replace(source, values=source.values | {source.outcome: outcomes})
        return replace(self.panel, _source=changed).replace()
