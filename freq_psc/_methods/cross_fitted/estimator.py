"""The estimator for ``donors="all"``: every control serves in turn as a donor and as a proxy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from freq_psc._common.errors import PanelError, collect_warnings, listing
from freq_psc._common.linalg import left_inverse
from freq_psc._common.types import Array, IntArray, Label
from freq_psc._inference.diagnostics import Diagnostics, diagnose
from freq_psc._methods.cross_fitted.covariates import SPARE_PERIODS, covariate_effects
from freq_psc._methods.cross_fitted.kalman import as_stationary
from freq_psc._methods.cross_fitted.placebo_fits import (
    FEWEST_CONTROLS,
    FEWEST_PERIODS,
    Controls,
    CrossFit,
    Placebos,
    fit_placebos,
    fit_treated,
)
from freq_psc._methods.cross_fitted.restore import Restored, index, restore
from freq_psc._methods.cross_fitted.scaling import MOST_CONTROLS, ControlPool, choose_pool, varies
from freq_psc._methods.estimate import Estimate
from freq_psc._methods.outcome_bridge import OutcomeBridge
from freq_psc._model import moments as mc
from freq_psc._model.design import post_weights
from freq_psc._model.options import Options
from freq_psc._model.trends import effect_basis
from freq_psc._noise.forecast import Forecast
from freq_psc._panel.panel import Panel
from freq_psc._placebo.donor_pool import DonorPool
from freq_psc._placebo.fits import fingerprint, once, own_size
from freq_psc._placebo.law import typical_change
from freq_psc._placebo.placebo_errors import PlaceboErrors

MOST_PLACEBOS = 40


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossFitted(Estimate):
    """Penalised GMM on the proxy moments, averaged over splits. See `freq_psc._crossfit`.

    The intercept makes the pre periods' gap average zero, and `data.offset` is that gap's forecast.

    Attributes
    ----------
    expected, placebos
        What `forecast` and `controls` return. The settings' masses need both from the start.
    proxy_slopes : ndarray, shape (parameters, controls)
    """

    title = "cross-fitted proximal"
    accepts = frozenset({"weighting", "trend", "period_weights", "intercept"})
    weighting = "2sls"
    weightings = ("2sls",)
    sandwich = False

    pool: ControlPool
    expected: Forecast
    errors: PlaceboErrors
    proxy_slopes: Array

    @classmethod
    def fit(cls, panel: Panel, options: Options) -> Self:
        _check(panel)
        n_pre, units = panel.n_pre, sum(panel.group.values())
        basis, terms = effect_basis(options.trend, panel)
        weights = post_weights(panel, options, basis)
        root = np.sqrt(weights[n_pre:])
        projection = (left_inverse(basis * root[:, None]) * root).T
        shapes, averaging = np.pad(basis, ((n_pre, 0), (0, 0))), weights / weights.sum()

        # Take each unit's covariates out of its outcome, which keeps its pre-period mean.
        covariates = panel._covariates_of([panel.treated, *panel.donors])
        outcomes = np.column_stack([panel.y, panel.W])
        effects = covariate_effects(outcomes[:n_pre], covariates[:n_pre])
        outcomes -= np.sum((covariates - covariates[:n_pre].mean(0)) * effects.coefficients, axis=2)
        treated, controls = outcomes[:n_pre, 0], outcomes[:, 1:]

        pool = choose_pool(treated, controls[:n_pre], units)
        _check_pool(panel, pool)
        members = controls @ pool.mixing
        indexed = Controls(index(members, n_pre, pool)[0], panel.steps, n_pre)
        contrast = projection @ (averaging @ shapes)
        own, (size,) = index(treated[:, None], n_pre, pool, units)
        placebos, errors = _placebos(panel, pool, members, indexed, contrast, size)
        fitted = fit_treated(indexed, own, placebos)
        features = np.column_stack([controls, np.ones(len(controls)), covariates[:, 0]])
        found = restore(fitted, pool, effects, features, size, treated.mean())

        head = features.shape[1]
        mapping, direct = _to_theta(found, features, len(panel.donors), projection)
        theta = mapping @ found.mean + panel.y @ direct
        influence = direct + np.pad(mapping @ found.influence, ((0, 0), (0, panel.n_post))).T
        offset = found.response @ found.mean - features[n_pre:] @ theta[:head]
        form = mc.Form("linear", False, head)
        data = mc.Arrays(panel.y, features, shapes, offset=np.pad(offset, (n_pre, 0)))
        residuals = mc.residual(form, data, theta)
        forecast = _forecast(fitted, found, size, residuals[:n_pre], head, projection)
        return cls(
            panel=panel,
            options=options,
            labels={
                "weights": list(panel.donors),
                "intercept": ["intercept"],
                "covariates": [f"{panel.treated}:{name}" for name in panel.covariates],
                "trend": terms,
            },
            form=form,
            data=data,
            theta=theta,
            residuals=residuals,
            influence=influence,
            cov_factor=forecast.cov_factor,
            averaging=averaging,
            notes=_notes(panel, pool),
            pool=pool,
            expected=forecast,
            errors=errors,
            proxy_slopes=mapping @ found.proxy_slopes,
        )

    @cached_property
    def forecast(self) -> Forecast:
        return self.expected

    @cached_property
    def placebos(self) -> PlaceboErrors:
        return self.errors

    @cached_property
    def identified(self) -> Array:
        """Controls outside the pool have no weight, and copies share one."""
        mixing = self.pool.mixing
        rest = np.eye(len(self.theta) - len(mixing))
        basis = block_diag(mixing / np.linalg.norm(mixing, axis=0), rest)
        return basis[:, (self.cov_factor @ basis).any(axis=0)]

    @cached_property
    def reported_factor(self) -> Array:
        """Scaled so that the normal 95% interval for `att` is the one that the placebos give."""
        law = self.placebos.att_law(self.forecast_sd)
        return self.cov_factor * law.half_width(0.95) / ndtri(0.975)

    @property
    def covariance_name(self) -> str:
        return f"placebo, from {len(self.placebos.units)} controls"

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The noise model allows for memory, so that is not flagged."""
        return diagnose(self).without("autocorrelation", "stationarity")

    @cached_property
    def plain(self) -> Estimate | None:
        try:
            with collect_warnings():
                return OutcomeBridge.fit(self.panel.replace(donors="auto"), self.options)
        except PanelError:
            return None

    @property
    def proxy_labels(self) -> tuple[Label, ...]:
        return self.panel.donors

    def proxy_bias(self, chosen: Sequence[int]) -> Array:
        return -self.proxy_slopes[:, list(chosen)]


def _check(panel: Panel) -> None:
    needed = len(panel.covariates) + SPARE_PERIODS if panel.covariates else FEWEST_PERIODS
    if panel.n_pre < needed:
        remedy = "Use fewer covariates, or add" if panel.covariates else "Add"
        raise PanelError(
            f'donors="all" needs at least {needed} pre periods here, and there are {panel.n_pre}. '
            f"{remedy} earlier periods."
        )
    if not varies(panel.y[: panel.n_pre, None])[0]:
        raise PanelError(
            f"The outcome of {listing([panel.treated])} is constant before the start, so nothing "
            "shows which controls it follows. Add earlier periods, or use coarser ones."
        )


def _check_pool(panel: Panel, pool: ControlPool) -> None:
    count = len(pool.firsts)
    if count < FEWEST_CONTROLS:
        idle = " that vary before the start and differ" if count < len(panel.donors) else ""
        raise PanelError(
            f'donors="all" needs at least {FEWEST_CONTROLS} controls{idle}, and there are {count}. '
            "Add controls, or name the donors and proxies."
        )


def _placebos(
    panel: Panel,
    pool: ControlPool,
    members: Array,
    controls: Controls,
    contrast: Array,
    size: float,
) -> tuple[Placebos, PlaceboErrors]:
    """Fit the placebos. Return them as fitted, and their errors at the treated unit's size."""
    source = DonorPool(panel, tuple(panel.donors[j] for j in pool.firsts), members, [])
    groups, series = _pretended(source)
    indexed, _ = index(series, panel.n_pre, pool, source.weights.sum())
    found = once(
        lambda: fingerprint(controls.series, panel.steps, indexed, groups, contrast),
        lambda: fit_placebos(controls, indexed, groups, contrast),
    )
    return found, PlaceboErrors(
        tuple(source.label(group) for group in groups),
        found.errors @ contrast * size,
        found.contrast_sd * size,
        found.errors * size,
        found.period_sd * size,
        typical_change(indexed[: panel.n_pre]) * size,
        own_size(panel),
        source.ess_share(groups),
    )


def _pretended(source: DonorPool) -> tuple[IntArray, Array]:
    """Return the placebos' members and series.

    Single controls stand in for a treated group where there are too few to form groups.
    """
    members = source.values
    groups = source.groups(MOST_PLACEBOS)
    series = members[:, groups] @ source.weights
    moving = varies(series[: source.panel.n_pre])
    groups, series = groups[moving], series[:, moving]
    if len(groups) < FEWEST_CONTROLS:
        groups = np.arange(len(source.units))[:MOST_PLACEBOS, None]
        series = members[:, :MOST_PLACEBOS] * source.weights.sum()
    return groups, series


def _to_theta(
    found: Restored, features: Array, intercept: int, projection: Array
) -> tuple[Array, Array]:
    """Return A and B such that theta is ``A @ found.mean + y @ B``."""
    (periods, head), (n_post, terms) = features.shape, projection.shape
    n_pre = periods - n_post
    mapping = np.vstack([np.eye(head, len(found.mean)), -projection.T @ found.response])
    mapping[intercept, :head] -= features[:n_pre].mean(axis=0)
    direct = np.zeros((periods, head + terms))
    direct[:n_pre, intercept], direct[n_pre:, head:] = 1 / n_pre, projection
    return mapping, direct


def _forecast(
    fitted: CrossFit, found: Restored, size: float, before: Array, head: int, projection: Array
) -> Forecast:
    """Build the errors' second moments. `before` holds the pre periods' residuals."""
    fresh = fitted.controls.innovations(size**2 * fitted.own.variances[0])
    grid = np.vstack([as_stationary(before.var(ddof=1), len(before)), fitted.own.masses])
    return Forecast.two_stage(found.covariance, -found.response, fresh, grid, head, projection)


def _notes(panel: Panel, pool: ControlPool) -> tuple[str, ...]:
    constant = ~varies(panel.W[: panel.n_pre])
    notes = []
    if names := [unit for unit, flat in zip(panel.donors, constant, strict=True) if flat]:
        notes.append(f"No weight goes to {listing(names)}: constant before the start.")
    if far := np.count_nonzero(~pool.mixing.any(axis=1) & ~constant):
        notes.append(f"The closest {MOST_CONTROLS} controls serve. The other {far} get no weight.")
    return tuple(notes)
