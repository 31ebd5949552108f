"""Priors on failures of the identifying assumptions, and the bias that each implies.

Each is a vector of independent N(0, scale^2) departures. `_bias` gives the change in the true
theta for a unit departure, shape (parameters, departures).
"""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from freq_psc._data.roles import as_labels, find_labels
from freq_psc._errors import PanelError, collect_warnings
from freq_psc._gmm.result import GMMResult
from freq_psc._model import moments as mc
from freq_psc._model.bridges import Sieve, as_bridge
from freq_psc._model.design import build_design
from freq_psc._model.linalg import column_sizes, partial_out, rms
from freq_psc._types import Array, Label


@dataclass(frozen=True)
class Violation:
    scale: float

    def __post_init__(self) -> None:
        if not isinstance(self.scale, numbers.Real) or not 0 <= float(self.scale) < np.inf:
            raise PanelError(f"A violation's scale must be zero or more, not {self.scale!r}.")

    def _bias(self, gmm: GMMResult) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class ProxyViolation(Violation):
    """Each proxy's own noise has a N(0, scale^2) correlation with the residual.

    `proxies` names those in doubt; by default, all.
    """

    proxies: Any = None

    def _bias(self, gmm: GMMResult) -> Array:
        design, solution, panel = gmm._design, gmm._solution, gmm.panel
        chosen = _positions(self.proxies, panel.proxies, "proxy")
        rows = len(design.proxies.values)
        covariances = own_noise(gmm, chosen) * rms(solution.residuals[: panel.n_pre])
        shift = _instrument_slopes(gmm, chosen) * covariances * rows / len(panel.y)
        return -solution.bread[:, : len(shift)] @ shift


@dataclass(frozen=True)
class Spillover(Violation):
    """The treatment moves each donor by a N(0, scale^2) multiple of the estimated effect.

    `donors` names those in doubt; by default, all.
    """

    donors: Any = None

    def _bias(self, gmm: GMMResult) -> Array:
        design, panel = gmm._design, gmm.panel
        columns = []
        for j in _positions(self.donors, panel.donors, "donor"):
            step = 1e-6 * np.abs(panel.W[:, j]).max() or 1.0
            moved = panel.W.copy()
            moved[panel.post, j] += step
            with collect_warnings():
                data = build_design(replace(panel, W=moved), design.options).data
            change = mc.untreated_mean(design.form, data, gmm._solution.theta) - gmm.counterfactual
            columns.append(change.to_numpy() / step * panel.post)
        return gmm._solution.influence.T @ np.column_stack(columns) * abs(gmm.att)


@dataclass(frozen=True)
class Drift(Violation):
    """The bridge drifts steadily, and is off by a N(0, scale^2) share in the last period."""

    def _bias(self, gmm: GMMResult) -> Array:
        steps, n_pre = gmm.panel.steps, gmm.panel.n_pre
        ramp = np.maximum(steps - steps[n_pre - 1], 0) / (steps[-1] - steps[n_pre - 1])
        return gmm._solution.influence.T @ (ramp * np.abs(gmm.counterfactual.to_numpy()))[:, None]


def bias_matrix(violations: tuple[Violation, ...], gmm: GMMResult) -> Array:
    """Return A, such that the true theta moves by A delta for a standard normal delta."""
    parts = [one.scale * one._bias(gmm) for one in violations if one.scale]
    return np.hstack([np.zeros((len(gmm._solution.theta), 0)), *parts])


def own_noise(gmm: GMMResult, chosen: list[int]) -> Array:
    """Estimate the size of each proxy's own noise: what the other controls' factors leave of it.

    The factors are their leading principal components, as many as there are donors. Those are
    noisy themselves, so the estimate errs on the large side.
    """
    panel = gmm.panel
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


def _instrument_slopes(gmm: GMMResult, chosen: list[int]) -> Array:
    """Return the mean slope of each proxy term in each chosen proxy, shape (terms, chosen)."""
    design, panel = gmm._design, gmm.panel
    if design.options.instruments is None and not isinstance(
        as_bridge(design.options.bridge), Sieve
    ):
        loadings = design.proxies.loadings
        return (np.eye(len(panel.proxies)) if loadings is None else loadings.T)[:, chosen]
    # For normal noise a regression's slopes are the mean derivatives (Stein's lemma).
    rows = len(design.proxies.values)
    n_controls = design.form.trend.start - len(design.labels["weights"])
    terms = design.data.instruments[:rows, : design.n_bridge_moments - n_controls]
    centred = panel.Z[:rows] - panel.Z[:rows].mean(axis=0)
    return np.linalg.lstsq(centred, terms)[0].T[:, chosen]


def _positions(named: Any, known: tuple[Label, ...], role: str) -> list[int]:
    labels = known if named is None else find_labels(as_labels(named), known, role)
    if not labels:
        raise PanelError(f"Name at least one {role}, or pass None for all of them.")
    return [known.index(label) for label in dict.fromkeys(labels)]
