"""The flags of a fit. One that is not given is left out, so that Python's own default applies."""

from dataclasses import replace
from typing import get_args

from bayes_psc._cli import values
from bayes_psc._cli.flag_names import Arguments, Flags, choice, flag, names, pick, switch
from bayes_psc._priors.families import as_priors
from bayes_psc._priors.violations import Drift, ProxyViolation, Spillover
from freq_psc.seam import Method

_VIOLATIONS = {"proxy_violation": ProxyViolation, "spillover": Spillover, "drift": Drift}

MODEL: Flags = {
    "method": choice("the estimator; default: outcome_bridge", *get_args(Method)),
    "moments": choice("default: two_stage", "two_stage", "joint"),
    "weighting": choice(
        "default: 2sls, but identity for gmm with named donors", "identity", "2sls", "efficient"
    ),
    "cov": choice("GMM's covariance; default: hac", "hac", "hc"),
    "lags": flag("HAC lags; default: by Andrews' rule", int, "N"),
    "trend": flag(
        "the effect's shape: auto, constant, linear, quadratic, cubic, free, spline[:DF], "
        "polynomial:DEGREE or seasonal:PERIOD[,HARMONICS]; default: constant for gmm, else auto",
        values.built(values.TRENDS, plain=True),
    ),
    "intercept": switch("add an intercept to the bridge"),
    "covariate_effects": choice("default: unit", "unit", "shared"),
    "bridge": flag(
        "linear, exp (for counts), logit or series[:DEGREE]", values.built(values.BRIDGES, True)
    ),
    "effect": choice("default: difference", "difference", "ratio"),
    "proxy_components": flag("auto, none or a number", values.components, "N"),
    "period_weights": flag("a weight for each post period", values.numbers, "1,1,2"),
    "detrend": choice(
        "for single_proxy: a basis of time among the instruments", "linear", "spline"
    ),
    "ridge": flag("for single_proxy: the penalty, or cv to choose it", values.ridge, "SIZE"),
    "weighting_proxies": names("for doubly_robust and weighting: the proxies that set the weights"),
    "contaminated": switch("for the surrogate methods: clean the surrogates of donors' factors"),
}
PRIORS: Flags = {
    "noise": choice(
        "where the size of the error is learned; auto (the default) takes controls where there "
        "are enough, and else persistent",
        *("auto", "controls", "persistent", "hc", "hac"),
    ),
    "priors": choice("the priors of blocks that no other flag sets", "default", "flat"),
    "weights_prior": flag(
        "normal:MU,SIGMA, flat, sum-to-one[:SIGMA], dirichlet[:CONCENTRATION] or horseshoe",
        values.built(values.PRIORS, plain=False),
        "PRIOR",
    ),
    "trend_prior": flag(
        "normal:MU,SIGMA, flat or random-walk[:ORDER]", values.built(values.PRIORS, False), "PRIOR"
    ),
    "proxy_violation": flag("the scale of a ProxyViolation prior", float, "SCALE"),
    "spillover": flag("the scale of a Spillover prior", float, "SCALE"),
    "drift": flag("the scale of a Drift prior", float, "SCALE"),
}
SAMPLING: Flags = {
    "sampler": choice("default: nuts; exact needs no compiling", "nuts", "exact", "pymc"),
    "draws": flag("for each chain; default: 1000", int, "N"),
    "chains": flag("default: 4", int, "N"),
    "tune": flag("default: 1000", int, "N"),
    "target_accept": flag("default: 0.95", float, "RATE"),
    "seed": flag("default: drawn, and reported", int, "N"),
}
OUTPUT: Flags = {
    "level": flag("of the intervals; default: 0.95", float, "P", default=0.95),
    "json": {"help": "print only JSON", "action": "store_true", "default": False},
    "plot": flag("write the figure to this .png, .pdf or .svg file", metavar="FILE"),
    "progressbar": switch("show progress; default: where standard error is a terminal"),
}
SAVE: Flags = {"save": flag("write the fit to this NetCDF file", metavar="FILE")}
PART: Flags = {
    "effects_begin": flag("also give the effects from this post period on", metavar="PERIOD"),
    "effects_end": flag("also give the effects up to this post period", metavar="PERIOD"),
}


def fit_options(given: Arguments) -> Arguments:
    """Return the keywords of `bayes_psc.fit` that the flags of MODEL, PRIORS and SAMPLING set."""
    priors = as_priors("flat" if given.get("priors") == "flat" else None)
    blocks = {
        name: given[f"{name}_prior"] for name in ("weights", "trend") if f"{name}_prior" in given
    }
    violations = [kind(given[name]) for name, kind in _VIOLATIONS.items() if name in given]
    plain = pick(given, (*MODEL, *SAMPLING, "noise", "progressbar"))
    return plain | {"priors": replace(priors, violation=violations, **blocks)}
