"""How strongly the proxies predict the donors, jointly and one by one."""

from dataclasses import dataclass

import numpy as np

from freq_psc._model import moments as mc
from freq_psc._model.design import Design
from freq_psc._model.linalg import column_sizes, partial_out, span
from freq_psc._types import Array


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The donors split into what the proxies predict and the rest, with controls partialled out.

    Attributes
    ----------
    explained : ndarray, shape (instruments, donors)
        In an orthonormal basis of the instruments.
    unexplained : ndarray, shape (periods, donors)
    dof : int
    """

    explained: Array
    unexplained: Array
    dof: int

    def cragg_donald(self) -> float:
        """The first-stage F statistic of the worst-predicted combination of donors."""
        basis = span(np.vstack([self.explained, self.unexplained]))[: len(self.explained)]
        return self._f(np.linalg.svd(basis, compute_uv=False)[-1] ** 2, len(self.explained))

    def conditional_f(self) -> Array:
        """Each donor's F statistic given the others (Sanderson and Windmeijer)."""
        q, k = self.explained.shape
        statistics = np.empty(k)
        for j in range(k):
            others = np.delete(self.explained, j, axis=1)
            contrast = np.insert(-np.linalg.lstsq(others, self.explained[:, j])[0], j, 1)
            inside, outside = (
                np.sum((part @ contrast) ** 2) for part in (self.explained, self.unexplained)
            )
            statistics[j] = self._f(inside / max(inside + outside, 1e-300), q - k + 1)
        return statistics

    def _f(self, share: float, restrictions: int) -> float:
        return float(share / max(1 - share, 1e-16) * self.dof / restrictions)


def first_stage(design: Design, theta: Array) -> FirstStage | None:
    """Regress the weights' regressors on the instruments, or return None with no spare period."""
    rows, k = len(design.proxies.values), len(design.labels["weights"])
    donors = mc.untreated_gradient(design.form, design.data, theta)[:rows, :k]
    instruments = mc.instruments(design.form, design.data, theta)[:rows]
    n_terms = design.n_bridge_moments - (design.form.trend.start - k)
    controls = span(instruments[:, n_terms:])
    donors = partial_out(donors / column_sizes(donors), controls)
    basis = span(partial_out(instruments[:, :n_terms], controls))
    dof = rows - basis.shape[1] - controls.shape[1]
    if dof < 1 or basis.shape[1] < k:
        return None
    explained = basis.T @ donors
    return FirstStage(explained, donors - basis @ explained, dof)
