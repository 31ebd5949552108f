"""A panel with a violation of the assumptions put into its post periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from freq_psc._common.labels import as_labels, find_labels
from freq_psc._common.types import Array, IntArray, Label
from freq_psc._panel.panel import Panel


@dataclass(frozen=True, eq=False)
class Perturbation:
    """A change to some units' outcomes after the start, to be scaled by any size.

    Attributes
    ----------
    changes : mapping of unit to ndarray, shape (post periods,)
        In the outcome's units.
    """

    panel: Panel
    changes: Mapping[Label, Array]

    @staticmethod
    def drift(panel: Panel, counterfactual: Array) -> "Perturbation":
        """Raise the treated unit steadily, by the whole of its counterfactual in the last period.

        `counterfactual` has shape (T,).
        """
        elapsed = panel.steps[panel.n_pre :] - panel.steps[panel.n_pre - 1]
        path = elapsed / elapsed[-1] * np.abs(counterfactual[panel.n_pre :])
        squares = sum(weight**2 for weight in panel.group.values())
        return Perturbation(panel, {unit: path * w / squares for unit, w in panel.group.items()})

    @staticmethod
    def spillover(panel: Panel, amount: float, donors: Sequence[Label] | None) -> "Perturbation":
        """Raise these donors by one amount, or by default every control, proxies included."""
        driven = {*panel.group, *panel.surrogates, *panel.surrogate_proxies}
        units = [unit for unit in panel._source.units if unit not in driven]
        if donors is not None:
            units = list(find_labels(as_labels(donors), panel.donors, "donor"))
        return Perturbation(panel, dict.fromkeys(units, np.full(panel.n_post, amount)))

    def proportional(self) -> "Perturbation | None":
        """Raise each of the same units by its own outcome, unless some outcome is negative."""
        source = self.panel._source
        after = dict(zip(source.units, source.values[source.outcome][self._rows].T, strict=True))
        changes = {unit: after[unit] for unit in self.changes}
        negative = any((change < 0).any() for change in changes.values())
        return None if negative else Perturbation(self.panel, changes)

    def apply(self, size: float) -> Panel:
        """Return the panel with `size` times the change, and with the same roles."""
        source, none = self.panel._source, np.zeros(self.panel.n_post)
        outcomes = source.values[source.outcome].copy()
        outcomes[self._rows] += size * np.array([self.changes.get(u, none) for u in source.units]).T
        changed = replace(source, values=source.values | {source.outcome: outcomes})
        return replace(self.panel, _source=changed).replace()

    @property
    def _rows(self) -> IntArray:
        return self.panel._window.rows[self.panel.n_pre :]
