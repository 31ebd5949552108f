"""The flags of a fit. One that is not given is left out, so that Python's own default applies."""

from dataclasses import replace

from bayes_psc._cli import values
from bayes_psc._cli.flag_names import (
    Arguments,
    Flags,
    choice,
    declared_flags,
    flag,
    pick,
    switch,
)
from bayes_psc._priors.families import as_priors
from bayes_psc._priors.violations import Drift, ProxyViolation, Spillover
from bayes_psc._sampling.target import SamplingOptions
from freq_psc.seam import ModelOptions

_VIOLATIONS = {"proxy_violation": ProxyViolation, "spillover": Spillover, "drift": Drift}

MODEL = declared_flags(
    ModelOptions,
    trend=values.built(values.TRENDS, plain=True),
    bridge=values.built(values.BRIDGES, plain=True),
    proxy_components=values.components,
    period_weights=values.numbers,
    ridge=values.ridge,
)
SAMPLING = declared_flags(SamplingOptions)
PRIORS: Flags = {
    "noise": SAMPLING.pop("noise"),
    "priors": choice("the priors of blocks that no other flag sets", "default", "flat"),
    "att_prior": flag(
        "on the mean effect, in the outcome's units: normal:MU,SIGMA", values.prior, "PRIOR"
    ),
    "relative_prior": flag(
        "on the mean effect as a share of the counterfactual, such as normal:0.03,0.035",
        values.prior,
        "PRIOR",
    ),
    "weights_prior": flag(
        "normal:MU,SIGMA, flat, sum-to-one[:SIGMA], dirichlet[:CONCENTRATION] or horseshoe",
        values.prior,
        "PRIOR",
    ),
    "trend_prior": flag(
        "normal:MU,SIGMA, flat or random-walk[:ORDER]; or by term, such as "
        "start=normal:5,2,change=normal:0,1",
        values.prior,
        "PRIOR",
    ),
    "proxy_violation": flag("the scale of a ProxyViolation prior", float, "SCALE"),
    "spillover": flag("the scale of a Spillover prior", float, "SCALE"),
    "drift": flag("the scale of a Drift prior", float, "SCALE"),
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
    names = ("att", "relative", "weights", "trend")
    blocks = {name: given[f"{name}_prior"] for name in names if f"{name}_prior" in given}
    violations = [kind(given[name]) for name, kind in _VIOLATIONS.items() if name in given]
    plain = pick(given, (*MODEL, *SAMPLING, "noise", "progressbar"))
    return plain | {"priors": replace(priors, violation=violations, **blocks)}
