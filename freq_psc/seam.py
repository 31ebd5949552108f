"""All that `bayes_psc` may use of this package's internals. Not for users: it can change.

One value carries the statistics across, the `Estimate`: an estimator's moments, their solution
and their influence. The rest are types, argument checks and display helpers.
"""

from freq_psc._gmm.covariance import lag_one_correlation
from freq_psc._inference.flags import Diagnostics, Flag
from freq_psc._inference.relative import CROSSES_ZERO, relative_effect, why_undefined
from freq_psc._inference.sets import ConfidenceSet
from freq_psc._many.averages import Average, Weights
from freq_psc._many.many_result import ManyResult
from freq_psc._many.unit_fits import Rollout, UnitOptions
from freq_psc._methods.estimate import Details, Estimate
from freq_psc._methods.registry import allowed_methods, applicable, estimate, switch_method
from freq_psc._model import moments
from freq_psc._model.design import parameter_names, post_weights
from freq_psc._model.moments import (
    bridge_jacobian,
    effect_gradient,
    effect_path,
    regressors,
    untreated_mean,
)
from freq_psc._model.options import (
    OPTION_NAMES,
    BridgeOption,
    Components,
    Covariance,
    CovariateEffects,
    Detrend,
    Effect,
    Instruments,
    Labels,
    Method,
    ModelOptions,
    Moments,
    Options,
    Ridge,
    Weighting,
    make_options,
)
from freq_psc._model.trends import Trend, trend_name
from freq_psc._noise.noise_prior import DEFAULT_NOISE, NoisePrior
from freq_psc._noise.persistent import Clock, draw_noise, projected_covariance, restricted_fit
from freq_psc._panel.panel import check_panel
from freq_psc._panel.periods import continued, post_window, started_earlier
from freq_psc._panel.state import panel_arguments, panel_state, proxy_cells, restore_panel
from freq_psc._panel.window import MAX_PERIODS
from freq_psc._placebo.fits import sharing_placebos
from freq_psc._placebo.law import ScaleMixture
from freq_psc._placebo.placebo_errors import PlaceboErrors
from freq_psc._placebo_tests.placebo_result import Bearing, Placebos
from freq_psc._placebo_tests.refits import (
    in_space,
    in_time,
    refuse_without_effect,
    run_placebos,
    suited,
)
from freq_psc._planning.plan import HistoryOptions, plan
from freq_psc._results.gmm_result import describe_estimate, estimate_of, parameter_table
from freq_psc._roles.arguments import Changes, PanelOptions, Period, Table
from freq_psc._roles.labels import find_headers
from freq_psc._roles.roles import as_labels, find_labels
from freq_psc._spend.incremental_spend import IncrementalSpend
from freq_psc._tables.wide import as_long
from freq_psc._time.timeline import period_text

__all__ = [
    "CROSSES_ZERO",
    "DEFAULT_NOISE",
    "MAX_PERIODS",
    "OPTION_NAMES",
    "Average",
    "Bearing",
    "BridgeOption",
    "Changes",
    "Clock",
    "Components",
    "ConfidenceSet",
    "Covariance",
    "CovariateEffects",
    "Details",
    "Detrend",
    "Diagnostics",
    "Effect",
    "Estimate",
    "Flag",
    "HistoryOptions",
    "IncrementalSpend",
    "Instruments",
    "Labels",
    "ManyResult",
    "Method",
    "ModelOptions",
    "Moments",
    "NoisePrior",
    "Options",
    "PanelOptions",
    "Period",
    "PlaceboErrors",
    "Placebos",
    "Ridge",
    "Rollout",
    "ScaleMixture",
    "Table",
    "Trend",
    "UnitOptions",
    "Weighting",
    "Weights",
    "allowed_methods",
    "applicable",
    "as_labels",
    "as_long",
    "bridge_jacobian",
    "check_panel",
    "continued",
    "describe_estimate",
    "draw_noise",
    "effect_gradient",
    "effect_path",
    "estimate",
    "estimate_of",
    "find_headers",
    "find_labels",
    "in_space",
    "in_time",
    "lag_one_correlation",
    "make_options",
    "moments",
    "panel_arguments",
    "panel_state",
    "parameter_names",
    "parameter_table",
    "period_text",
    "plan",
    "post_weights",
    "post_window",
    "projected_covariance",
    "proxy_cells",
    "refuse_without_effect",
    "regressors",
    "relative_effect",
    "restore_panel",
    "restricted_fit",
    "run_placebos",
    "sharing_placebos",
    "started_earlier",
    "suited",
    "switch_method",
    "trend_name",
    "untreated_mean",
    "why_undefined",
]
