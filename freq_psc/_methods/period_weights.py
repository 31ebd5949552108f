"""The weighting methods' first stage: weights on the pre periods, and their errors."""

from dataclasses import dataclass, replace

import numpy as np

from freq_psc._common.errors import PanelError
from freq_psc._common.labels import find_labels
from freq_psc._common.linalg import partial_out, whitener
from freq_psc._common.types import Array, Label
from freq_psc._gmm.balance import balance, check_overlap
from freq_psc._gmm.stages import Stage, fixed_terms, linear_stage
from freq_psc._methods import staged
from freq_psc._model.options import Options
from freq_psc._model.proxies import proxy_terms
from freq_psc._panel.panel import Panel


@dataclass(frozen=True, eq=False)
class PeriodWeights:
    """The solved balance equations.

    Attributes
    ----------
    basis : ndarray, shape (pre periods, len(beta))
        (1, Z).
    tilted : ndarray, shape (T, len(beta))
        q (1, Z) / T0, and zero after the start. Its first column averages the pre periods.
    errors : ndarray, shape (2, T, len(beta))
        Each period's part in beta's error.
    imbalance : float
        The minimised sum of squares: zero where the equations are square.
    """

    beta: Array
    names: list[Label]
    basis: Array
    tilted: Array
    stage: Stage
    errors: Array
    overidentifying: Array
    imbalance: float
    notes: tuple[str, ...]

    @staticmethod
    def of(panel: Panel, options: Options, h: Array, averaging: Array) -> "PeriodWeights":
        pre, target = slice(panel.n_pre), averaging @ h
        proxies, names, notes = _weighting_proxies(panel, options)
        basis = np.column_stack([np.ones(panel.n_pre), proxies])
        plain = staged.over(basis, pre, len(h))
        remedy = "Leave one out with exclude=, or choose other weighting_proxies."
        linear_stage(
            h, staged.over(h[pre], pre, len(h)), "identity", [*panel.donors, "constant"], remedy
        )
        linear_stage(
            plain, staged.over(h[pre], pre, len(h)), "identity", ["constant", *names], remedy
        )
        check_overlap(h[pre], target, panel.donors)

        root = np.eye(h.shape[1])
        if options.weighting_name == "2sls":
            root = whitener(h[pre]).T * np.sqrt(panel.n_pre)
        beta = balance(h[pre], target, basis, root)
        tilted = staged.over(basis * np.exp(basis @ beta)[:, None], pre, len(h))
        parts = (tilted[:, :1] - averaging[:, None]) * h
        parts += np.outer(averaging - plain[:, 0], target)  # centres both sides, and sums to zero
        stage, terms = Stage(root, -h.T @ tilted), fixed_terms(parts)
        errors, overidentifying = stage.solve(terms), stage.overidentifying(terms)
        names = ["constant", *names]
        imbalance = float(np.sum((root @ parts.sum(axis=0)) ** 2)) if overidentifying.size else 0.0
        return PeriodWeights(
            beta, names, basis, tilted, stage, errors, overidentifying, imbalance, notes
        )

    @property
    def scales(self) -> Array:
        """The size of each entry of beta when log q has standard normal coordinates."""
        return np.linalg.norm(whitener(self.basis), axis=1) * np.sqrt(len(self.basis))

    @property
    def effective(self) -> float:
        q = self.tilted[:, 0]
        return float(q.sum() ** 2 / (q @ q))


def _weighting_proxies(
    panel: Panel, options: Options
) -> tuple[Array, list[Label], tuple[str, ...]]:
    """Return q's proxies before the start, their names, and a note if they were reduced."""
    before, count = slice(panel.n_pre), len(panel.donors)
    if options.weighting_proxies is not None:
        named = options.weighting_proxies
        names = [*dict.fromkeys(find_labels(named, panel.proxies, "weighting proxy"))]
        if not 0 < len(names) <= count:
            raise PanelError(
                f"weighting_proxies must name from 1 to {count} proxies, since each needs a donor "
                f"to balance, and it names {len(names)}. Change that, or leave it out."
            )
        return panel.Z[before, [panel.proxies.index(name) for name in names]], names, ()
    if len(panel.proxies) <= count:
        return panel.Z[before], [*panel.proxies], ()
    reduced = proxy_terms(panel, replace(options, weighting="2sls", instruments=None), count).values
    fitted = panel.W[before] - partial_out(panel.W[before], staged.with_constant(reduced))
    note = (
        "The weights on the pre periods use each donor's least-squares fit on the proxies, since "
        "there are more proxies than donors. weighting_proxies names others."
    )
    return fitted, [f"fit of {donor}" for donor in panel.donors], (note,)
