"""Doubly robust estimation, and weighting alone (Qiu, Shi, Miao, Dobriban, Tchetgen Tchetgen).

With h = (W, 1), e = Y - h'alpha and q = exp((1, Z)'beta), the effect is the post periods' mean of
e less the pre periods' mean of q e. The estimate is linearised in beta, so it has a linear form.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from freq_psc._common.linalg import partial_out, span
from freq_psc._common.types import Array, Details
from freq_psc._gmm.covariance import bartlett_root
from freq_psc._gmm.solve import choose_lags
from freq_psc._gmm.stages import terms_of
from freq_psc._inference.flags import Check
from freq_psc._methods import stage_checks, staged
from freq_psc._methods.period_weights import PeriodWeights
from freq_psc._model import moments as mc
from freq_psc._model.options import Options
from freq_psc._model.proxies import proxy_terms
from freq_psc._panel.panel import Panel
from freq_psc._placebo.fits import placebo_errors
from freq_psc._placebo.placebo_errors import PlaceboErrors

_FEWEST_SPARE = 3  # periods that show the noise


@dataclass(frozen=True, eq=False)
class _Bridge:
    """alpha, each period's part in its error, and a basis of the directions in which it is free."""

    alpha: Array
    errors: Array
    free: Array
    overidentifying: Array
    checks: tuple[Check, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class DoublyRobust(staged.Staged):
    """The outcome bridge, less the weighted mean of its pre-period residuals."""

    title = "doubly robust"
    accepts = staged.COMMON_OPTIONS | {"weighting_proxies", "proxy_components", "instruments"}
    j_test_remedy = "Weight on as many proxies as there are donors, or leave out proxies in turn."
    corrects: ClassVar[bool] = True  # whether the weighted residuals can have a mean

    balanced: PeriodWeights
    free: Array

    @classmethod
    def obstacle(cls, panel: Panel) -> str | None:
        return staged.covariate_obstacle(panel) or staged.proxy_obstacle(panel, len(panel.donors))

    @classmethod
    def fit(cls, panel: Panel, options: Options) -> Self:
        staged.check_roles(cls, panel)
        h, trend = staged.with_constant(panel.W), staged.TrendFit.of(panel, options)
        weights = PeriodWeights.of(panel, options, h, trend.averaging)
        bridge = cls._bridge(panel, options, h, weights)

        e, q = panel.y - h @ bridge.alpha, weights.tilted[:, :1]
        kappa = q.T @ e
        kappa_errors = terms_of(q, e) + weights.errors @ (weights.tilted.T @ e)[:, None]
        kappa_errors[0, : panel.n_pre] -= kappa / panel.n_pre
        kappa_errors -= bridge.errors @ (h.T @ q)
        gamma = trend.projection.T @ (e - kappa)
        residuals = e - kappa * panel.post - trend.effects @ gamma
        gamma_errors = terms_of(trend.projection, residuals)
        gamma_errors -= bridge.errors @ (h.T @ trend.projection)
        gamma_errors -= kappa_errors * trend.projection.sum(axis=0)

        kept = int(cls.corrects)
        scores, influence = np.concatenate(
            [bridge.errors, weights.errors, kappa_errors[..., :kept], gamma_errors], axis=-1
        )
        blocks = {"beta": weights.names, "correction": ["kappa"] * kept, "trend": trend.names}
        after = panel.post[:, None] * np.ones(kept)
        features = np.hstack([h, np.zeros_like(weights.tilted), after])
        lags = choose_lags(options, panel.steps, residuals)
        others = scores - influence * residuals[:, None]
        return cls(
            panel=panel,
            options=options,
            labels=staged.bridge_labels(panel, True) | blocks,
            form=mc.Form("linear", False, features.shape[1]),
            data=mc.Arrays(panel.y, features, trend.effects),
            theta=np.r_[bridge.alpha, weights.beta, kappa[:kept], gamma],
            residuals=residuals,
            influence=influence,
            cov_factor=bartlett_root(scores, panel.steps, lags),
            extra_factor=bartlett_root(others, panel.steps, lags),
            averaging=trend.averaging,
            lags=lags,
            objective=weights.imbalance,
            notes=(*bridge.notes, *weights.notes),
            overidentifying=np.hstack([bridge.overidentifying, weights.overidentifying]),
            checks=(*bridge.checks, stage_checks.overlap(weights.effective, panel.n_pre)),
            balanced=weights,
            free=bridge.free,
        )

    @staticmethod
    def _bridge(panel: Panel, options: Options, h: Array, weights: PeriodWeights) -> _Bridge:
        proxies = proxy_terms(panel, options, len(panel.donors))
        stage, instruments = staged.bridge_stage(panel, options, h, proxies.values)
        alpha = stage.solve(panel.y @ instruments)
        terms = terms_of(instruments, panel.y - h @ alpha)
        errors = stage.solve(terms)
        checks = (stage_checks.bridge_strength(panel, h, instruments, errors[1]),)
        notes = (proxies.note,) if proxies.note else ()
        free = np.eye(len(alpha))
        return _Bridge(alpha, errors, free, stage.overidentifying(terms), checks, notes)

    @cached_property
    def identified(self) -> Array:
        return block_diag(self.free, np.eye(len(self.theta) - len(self.free)))

    @property
    def unique(self) -> bool:
        return self.free.shape[1] == len(self.free)

    @cached_property
    def scales(self) -> Array:
        scales = super().scales.copy()
        scales[self.blocks["beta"]] = self.balanced.scales
        return scales

    def details(self, theta: Array) -> Details:
        terms = pd.Index(self.labels["beta"], name="term")
        return {
            "beta": pd.Series(theta[self.blocks["beta"]], terms, name="beta", copy=True),
            "imbalance": self.objective,
            "effective_pre_periods": self.balanced.effective,
        }

    def fit_placebos(self) -> PlaceboErrors:
        """Named weighting proxies belong to the treated unit, so each control takes the default."""
        options = replace(self.options, weighting_proxies=None)
        return placebo_errors(self.panel, partial(self.fit, options=options))


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightingAlone(DoublyRobust):
    """The post mean of Y, less the pre mean of q Y.

    That equals the outcome bridge whose instruments are q (1, Z), with alpha confined to the
    directions that the weights balance. Those implied donor weights give the counterfactual a
    path. They change neither the effect nor its standard error, and they leave no correction.
    """

    title = "weighting"
    accepts = staged.COMMON_OPTIONS | {"weighting_proxies", "proxy_components"}
    corrects = False

    def noise_residuals(self, periods: int, ridge: float | None) -> Array:
        """Only the weighted residuals have mean zero, and their plain mean is no sign of drift."""
        fitted = span(np.column_stack([self.influence, ~self.panel.post])[:periods])
        if fitted.shape[1] + _FEWEST_SPARE > periods:
            return self.residuals[:periods]
        return partial_out(self.residuals[:periods], fitted)

    @classmethod
    def obstacle(cls, panel: Panel) -> str | None:
        return staged.covariate_obstacle(panel) or staged.proxy_obstacle(panel, 1)

    @staticmethod
    def _bridge(panel: Panel, options: Options, h: Array, weights: PeriodWeights) -> _Bridge:
        implied = -weights.stage.solve(np.eye(h.shape[1]))  # shape (donors + 1, len(beta))
        alpha = implied @ (panel.y @ weights.tilted)
        e = panel.y - h @ alpha
        curvature = (weights.tilted.T * e)[:, : panel.n_pre] @ weights.basis
        errors = (terms_of(weights.tilted, e) + weights.errors @ curvature) @ implied.T
        square = implied.shape[1] == len(implied)
        free = np.eye(len(implied)) if square else np.linalg.qr(implied)[0]
        return _Bridge(alpha, errors, free, np.zeros((len(e), 0)))
