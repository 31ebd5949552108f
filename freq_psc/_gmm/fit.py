"""The frequentist entry point."""

from collections.abc import Callable
from typing import Any

from freq_psc._data.panel import Panel, check_panel
from freq_psc._errors import DiagnosticWarning, IdentificationWarning, ShortPanelWarning, warn
from freq_psc._gmm.result import GMMResult, short_post_note
from freq_psc._gmm.solve import solve
from freq_psc._inference.diagnostics import strength_check
from freq_psc._model.design import build_design
from freq_psc._model.options import Options
from freq_psc._types import Array


def fit(
    panel: Panel,
    *,
    moments: str = "two_stage",
    weighting: Any = "identity",
    cov: str = "hac",
    lags: int | None = None,
    trend: Any = "constant",
    intercept: bool = False,
    covariate_effects: str = "unit",
    bridge: Any = "linear",
    effect: str = "difference",
    proxy_components: int | str | None = "auto",
    instruments: Callable[[Array], Any] | None = None,
    period_weights: Any = None,
) -> GMMResult:
    """Fit the proximal synthetic control of Shi, Li, Miao, Hu and Tchetgen Tchetgen by GMM.

    Parameters
    ----------
    panel : Panel
    moments : {"two_stage", "joint"}
        Whether the proxy moments cover the pre periods or all periods.
    weighting : {"identity", "2sls", "efficient"} or matrix
        A matrix covers the proxy moments (then any intercept and covariates), or those and
        the trend's moments.
    cov : {"hac", "hc"}
    lags : int, optional
        Bartlett lags. By default, Andrews' AR(1) plug-in rule on the residuals.
    trend : str, Polynomial, Spline, Seasonal, array or callable
        The effect's shape: "constant", "linear", "quadratic", "cubic", "spline", "free" (a
        term a period) or "auto" (linear from five post periods on). Your own basis has shape
        (post periods, terms), or is a function of t/T that returns one.
    intercept : bool
    covariate_effects : {"unit", "shared"}
        A coefficient for each unit's covariate, or one for all units.
    bridge : {"linear", "exp", "logit", "series"}, Sieve, Bridge or callable
    effect : {"difference", "ratio"}
        With "ratio", for the exp bridge, the trend is a log ratio. `att` is a difference
        either way.
    proxy_components : "auto", int or None
        How many principal components replace the proxies. With 2SLS or efficient weighting,
        "auto" reduces more than T0/2 proxies to max(donors + 2, T0 // 3).
    instruments : callable, optional
        g(Z): from shape (periods, proxies) to (periods, instruments).
    period_weights : array, shape (post periods,), optional
        v_t: each post period's weight in the trend's moments and in `att`.
    """
    options = Options(
        moments, weighting, cov, lags, trend, intercept, covariate_effects,
        bridge, effect, proxy_components, instruments, period_weights,
    )  # fmt: skip
    result = estimate(panel, options)
    if note := short_post_note(result._design):
        warn(note, ShortPanelWarning)
    if (strength := strength_check(result._design, result._solution)).flagged:
        warn(strength.message, DiagnosticWarning)
    return result


def estimate(panel: Panel, options: Options) -> GMMResult:
    """Fit with checked options, for callers that supply their own intervals."""
    check_panel(panel)
    design = build_design(panel, options)
    saturated = design.n_bridge_moments >= len(design.proxies.values)
    if saturated and options.weighting_name in ("2sls", "efficient"):
        warn(
            f"With {design.n_bridge_moments} instruments for {len(design.proxies.values)} periods, "
            "2SLS is least squares on the donors, which is biased. Lower proxy_components, or use "
            "fewer donors.",
            IdentificationWarning,
        )
    return GMMResult(design, solve(design))
