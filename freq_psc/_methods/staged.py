"""What the follow-up methods share: their checks of a panel, and their common stages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from freq_psc._common.errors import DiagnosticWarning, PanelError, PSCWarning, listing
from freq_psc._common.linalg import left_inverse, rms
from freq_psc._common.types import Array, Label
from freq_psc._gmm.overidentification import JTest
from freq_psc._gmm.stages import Stage, linear_stage, overidentification_test
from freq_psc._inference.diagnostics import diagnose, overidentification_check
from freq_psc._inference.flags import Check, Diagnostics
from freq_psc._inference.proxy_noise import own_noise
from freq_psc._methods.cross_fitted.scaling import varies
from freq_psc._methods.estimate import Estimate
from freq_psc._model.design import post_weights
from freq_psc._model.options import Options
from freq_psc._model.trends import effect_basis
from freq_psc._panel.panel import Panel

COMMON_OPTIONS = frozenset({"weighting", "cov", "lags", "trend", "intercept", "period_weights"})
MORE_PROXIES = "Leave one out with exclude=, or add proxies."


def check_roles(method: type[Estimate], panel: Panel) -> None:
    """Refuse a panel that the method cannot use."""
    if obstacle := method.obstacle(panel):
        raise PanelError(f"The {method.title} method {obstacle}")
    if not varies(panel.y[: panel.n_pre, None])[
        0
    ]:  # as a control in the treated unit's place may be
        raise PanelError(f"The outcome of {listing([panel.treated])} is constant before the start.")


def covariate_obstacle(panel: Panel) -> str | None:
    return "takes no covariates. Build the panel without them." if panel.covariates else None


def proxy_obstacle(panel: Panel, fewest: int) -> str | None:
    if len(panel.proxies) >= fewest:
        return None
    return (
        f"needs at least {fewest} proxies for these donors, and there are {len(panel.proxies)}. "
        'Move units from donors to proxies, or use method="single_proxy", which needs none.'
    )


def with_constant(columns: Array, wanted: bool = True) -> Array:
    """Append a column of ones."""
    return np.hstack([columns, np.ones((len(columns), int(wanted)))])


def over(values: Array, periods: slice, length: int) -> Array:
    """Spread rows over those periods, as their share of a mean. Other periods are zero."""
    whole = np.zeros((length, values.shape[1]))
    whole[periods] = values / len(values)
    return whole


def bridge_labels(panel: Panel, intercept: bool) -> dict[str, list[Label]]:
    """Return the blocks that every theta starts with."""
    return {"weights": [*panel.donors], "intercept": ["intercept"] * intercept, "covariates": []}


def bridge_stage(
    panel: Panel, options: Options, features: Array, proxies: Array
) -> tuple[Stage, Array]:
    """Instrument the donors, and any constant, before the start. Return the instruments too."""
    intercept = features.shape[1] > len(panel.donors)
    instruments = over(with_constant(proxies, intercept), slice(panel.n_pre), len(panel.y))
    labels = [*panel.donors, *["intercept"] * intercept]
    stage = linear_stage(features, instruments, options.weighting_name, labels, MORE_PROXIES)
    return stage, instruments


@dataclass(frozen=True, eq=False)
class TrendFit:
    """Weighted least squares of the post periods' gaps on the effect's basis.

    Attributes
    ----------
    effects, projection : ndarray, shape (T, terms)
        The basis, and the weights that give its coefficients. Both are zero before the start.
    """

    names: list[Label]
    effects: Array
    projection: Array
    averaging: Array

    @staticmethod
    def of(panel: Panel, options: Options) -> "TrendFit":
        basis, names = effect_basis(options.trend, panel)
        weights = post_weights(panel, options, basis)
        effects = np.vstack([np.zeros((panel.n_pre, len(names))), basis])
        root = np.sqrt(weights)[:, None]
        projection = root * left_inverse(effects * root).T
        return TrendFit([*names], effects, projection, weights / weights.sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class Staged(Estimate):
    """An estimate whose moments are solved block by block.

    Attributes
    ----------
    overidentifying : ndarray, shape (T, count)
        Each period's part in the moments that the solution leaves over.
    checks : tuple of Check
        The method's own diagnostics.
    """

    weighting = "2sls"
    weightings = ("2sls", "identity")
    j_test_remedy: ClassVar[str] = "Leave out proxies in turn, or add a donor."

    overidentifying: Array
    checks: tuple[Check, ...]

    @cached_property
    def j_test(self) -> JTest:
        return overidentification_test(self.overidentifying, self.panel.steps, self.lags)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self, (*self.checks, self.spare_check))

    @property
    def spare_check(self) -> Check:
        """Hansen's J, worded for this method."""
        check = overidentification_check(self.j_test)
        flag = replace(
            check.flag,
            finding=f"The data contradict the {self.title} method: its extra moments do not hold.",
            remedy=self.j_test_remedy,
        )
        return Check(check.name, check.statistic, check.pvalue, check.flagged, flag)

    @property
    def cautions(self) -> Sequence[PSCWarning]:
        flagged = [DiagnosticWarning(check.flag.message) for check in self.checks if check.flagged]
        return [*flagged, *super().cautions]

    @property
    def proxy_sample(self) -> tuple[slice, Array]:
        """The periods whose moments use the proxies, and the instruments there, proxies first."""
        return slice(self.panel.n_pre), self.panel.Z[: self.panel.n_pre]

    def proxy_bias(self, chosen: Sequence[int]) -> Array:
        """H's regression slopes on the instruments are its mean derivatives (Stein's lemma)."""
        rows, series = self.proxy_sample
        slopes = np.linalg.lstsq(series - series.mean(axis=0), self.influence[rows])[0]
        covariances = own_noise(self.panel, chosen) * rms(self.residuals[rows])
        return -len(series) * slopes[list(chosen)].T * covariances
