"""The Bayesian entry points."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_psc._compat import container
from bayes_psc._priors.families import as_priors
from bayes_psc._priors.plan import make_plan
from bayes_psc._results import datasets, paths
from bayes_psc._results.posterior import Posterior, sampled
from bayes_psc._sampling import run
from bayes_psc._sampling.prior import sample_prior
from bayes_psc._storage.codec import missing_parts
from freq_psc._data.panel import Panel
from freq_psc._errors import DiagnosticWarning, PanelError, listing, warn
from freq_psc._model import moments as mc
from freq_psc._model.options import make_options
from freq_psc._studies.many import ManyResult, fit_panels, split_options, unit_panels
from freq_psc._types import Array, Label


def fit(
    panel: Panel,
    *,
    moments: str = "two_stage",
    weighting: Any = "2sls",
    cov: str | None = None,
    lags: int | None = None,
    trend: Any = "auto",
    intercept: bool = False,
    covariate_effects: str = "unit",
    bridge: Any = "linear",
    effect: str = "difference",
    proxy_components: int | str | None = "auto",
    instruments: Callable[[Array], Any] | None = None,
    period_weights: Any = None,
    noise: str = "persistent",
    priors: Any = None,
    sampler: str = "nuts",
    draws: int = 1000,
    chains: int = 4,
    tune: int = 1000,
    target_accept: float = 0.95,
    seed: Any = None,
    progressbar: bool = True,
) -> Posterior:
    """Sample the proximal synthetic control's quasi-posterior.

    The options up to `period_weights` are those of `freq_psc.fit`, with other defaults for
    `weighting` and `trend`. `cov` sets only the covariance of the GMM fit for comparison.

    Parameters
    ----------
    noise : {"persistent", "hc", "hac"}
        "persistent" learns how far the residual wanders. The others use GMM's sandwich.
    priors : Priors or "flat", optional
        By default, wide normal priors that scale with the data.
    sampler : {"nuts", "exact", "pymc"}
        nutpie's NUTS, independent draws (for a linear bridge with normal or flat priors), or
        PyMC's own NUTS.
    draws, chains, tune : int
        Draws and tuning steps are for each chain.
    target_accept : float
        NUTS's target acceptance rate. Raise it if draws diverge.
    seed : int or numpy.random.Generator, optional
        Without one, a seed is drawn and recorded in ``post.options``.
    """
    arguments = {name: value for name, value in locals().items() if name in _DEFAULTS}
    options, settings = run.split_arguments(arguments)
    target = run.make_target(run.fit_gmm(panel, options, settings), settings)
    post = sampled(run.sample(target, options, settings, progressbar), target)
    if flagged := post.diagnostics().warnings:
        warn(" ".join(flagged), DiagnosticWarning)
    return post


_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(fit).parameters.items()
    if name not in ("panel", "progressbar")
}


def prior_predictive(panel: Panel, **options: Any) -> Any:
    """Draw from the priors, with the effect and the counterfactual that each draw implies.

    Takes the arguments of `fit`, and returns ArviZ's container with a `prior` group.
    """
    model, settings = run.split_arguments(_DEFAULTS | options)
    gmm = run.fit_gmm(panel, model, settings)
    design, count = gmm._design, settings.chains * settings.draws
    settings.check_size(len(design.names) + len(panel.y))
    theta = sample_prior(make_plan(settings.priors, gmm), count, settings.seed)
    theta = theta.reshape(settings.chains, settings.draws, -1)
    variables = paths.effect_totals(design, theta) | datasets.split_blocks(theta, design.labels)
    for name, function in (("effect", mc.effect_path), ("counterfactual", mc.untreated_mean)):
        path = paths.evaluate(function, design, theta.reshape(count, -1))
        variables[name] = path.reshape(*theta.shape[:2], -1)
    variables["effect"] = variables["effect"][..., panel.n_pre :]
    coords = datasets.coordinates(panel, design.labels)
    return container({"prior": datasets.dataset(variables, coords)})


def fit_many(
    table: Any,
    *,
    unit: Label,
    time: Label,
    outcome: Label,
    starts: Mapping[Label, Any],
    n_jobs: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> ManyResult:
    """Sample a posterior for each treated unit, as `freq_psc.fit_many` fits GMM.

    `options` are those of `Panel.from_long` and of `fit`. The sampler is "exact" where that
    applies, unless you name one. Each unit's seed comes from `seed` and its label alone.
    """
    roles, given = split_options(options)
    model, settings = run.split_arguments(_DEFAULTS | given)
    make_options(model | {"cov": model["cov"] or "hac"})
    panels = unit_panels(table, unit, time, outcome, starts, roles)
    fitters = {}
    for label in panels:
        seed = np.random.default_rng([settings.seed, *str(label).encode()]).integers(2**32)
        own = replace(settings, seed=int(seed))
        fitters[label] = partial(_fit_unit, model, own, "sampler" not in given)
    return fit_panels(panels, fitters, n_jobs, progressbar)


def _fit_unit(options: dict[str, Any], settings: Any, fastest: bool, panel: Panel) -> Posterior:
    target = run.make_target(run.fit_gmm(panel, options, settings), settings)
    settings = run.fastest(target, settings) if fastest else settings
    post = sampled(run.sample(target, options, settings, False), target)
    for message in post.diagnostics().warnings:
        warn(message, DiagnosticWarning)
    return post


def load(path: Any, **parts: Any) -> Posterior:
    """Open a file that `Posterior.save` wrote.

    A file holds no code. Without your own `bridge`, `instruments`, `trend` function or PyMC
    `priors`, the draws, summaries and plots still work. Pass them again to refit or check.
    """
    from bayes_psc._storage.netcdf import read

    record = read(path)
    missing = missing_parts(record.options | vars(record.settings))
    if unwanted := [name for name in parts if name not in missing]:
        raise PanelError(f"The file holds its own {listing(unwanted)}. To change that, use refit.")
    if "priors" in parts:
        settings = replace(record.settings, priors=as_priors(parts.pop("priors")))
        record = replace(record, settings=settings)
    return Posterior(replace(record, options=record.options | parts))
