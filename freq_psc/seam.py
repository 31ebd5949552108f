"""All that `bayes_psc` may use of this package's internals. Not for users: it can change.

One value carries the statistics across, the `Estimate`: an estimator's moments, their solution
and their influence. The rest are types, argument checks and display helpers.
"""

from freq_psc._gmm.covariance import lag_one_correlation
from freq_psc._inference.flags import Check, Diagnostics, Flag
from freq_psc._inference.relative import CROSSES_ZERO, relative_effect, why_undefined
from freq_psc._inference.sets import ConfidenceSet
from freq_psc._many.averages import Average, Weights
from freq_psc._many.many_result import ManyResult
from freq_psc._many.unit_fits import Rollout, UnitOptions
from freq_psc._methods.estimate import Details, Estimate
from freq_psc._methods.registry import applicable, estimate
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
from freq_psc._model.trends import Trend
from freq_psc._noise.noise_prior import DEFAULT_NOISE, NoisePrior
from freq_psc._noise.persistent import Clock, draw_noise, projected_covariance, restricted_fit
from freq_psc._panel.panel import check_panel
from freq_psc._panel.periods import post_window
from freq_psc._panel.state import panel_arguments, panel_state, restore_panel
from freq_psc._placebo.fits import sharing_placebos
from freq_psc._placebo.law import ScaleMixture
from freq_psc._placebo.limits import FEWEST_CONTROLS
from freq_psc._placebo.placebo_errors import PlaceboErrors
from freq_psc._placebo_tests.placebo_result import Placebos
from freq_psc._placebo_tests.refits import PlaceboCases
from freq_psc._planning.plan import HistoryOptions, plan
from freq_psc._planning.plan_result import Plan
from freq_psc._results.gmm_result import describe_estimate, estimate_of, parameter_table
from freq_psc._roles.arguments import Changes, PanelOptions, Period, Table
from freq_psc._roles.labels import find_headers
from freq_psc._roles.roles import as_labels, find_labels
from freq_psc._sensitivity.perturbation import Perturbation
from freq_psc._sensitivity.power_simulation import PowerSimulation
from freq_psc._sensitivity.specifications import Specification
from freq_psc._spend.incremental_spend import IncrementalSpend
from freq_psc._tables.wide import as_long
from freq_psc._time.timeline import period_text

__all__ = [
    "CROSSES_ZERO",
    "DEFAULT_NOISE",
    "FEWEST_CONTROLS",
    "OPTION_NAMES",
    "Average",
    "BridgeOption",
    "Changes",
    "Check",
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
    "Perturbation",
    "PlaceboCases",
    "PlaceboErrors",
    "Placebos",
    "Plan",
    "PowerSimulation",
    "Ridge",
    "Rollout",
    "ScaleMixture",
    "Specification",
    "Table",
    "Trend",
    "UnitOptions",
    "Weighting",
    "Weights",
    "applicable",
    "as_labels",
    "as_long",
    "bridge_jacobian",
    "check_panel",
    "describe_estimate",
    "draw_noise",
    "effect_gradient",
    "effect_path",
    "estimate",
    "estimate_of",
    "find_headers",
    "find_labels",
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
    "regressors",
    "relative_effect",
    "restore_panel",
    "restricted_fit",
    "sharing_placebos",
    "untreated_mean",
    "why_undefined",
]
