"""One fit, from a panel and options to a record of draws."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib import metadata
from typing import Any

from bayes_psc._likelihood.quasi import QuasiLikelihood, quasi_likelihood
from bayes_psc._priors.families import RandomWalk, as_priors, describe
from bayes_psc._priors.plan import make_plan
from bayes_psc._results.datasets import coordinates, split_blocks
from bayes_psc._results.paths import effect_totals
from bayes_psc._results.record import Record
from bayes_psc._sampling.exact import sample_exact
from bayes_psc._sampling.target import Settings, Target, as_seed
from freq_psc._data.panel import Panel, check_panel
from freq_psc._errors import PanelError, check_names
from freq_psc._gmm.fit import estimate
from freq_psc._gmm.result import GMMResult
from freq_psc._model.options import Options
from freq_psc._model.trends import Spline

SETTING_NAMES = tuple(Settings.__dataclass_fields__)
OPTION_NAMES = tuple(Options.__dataclass_fields__)


def split_arguments(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], Settings]:
    """Check the arguments of `bayes_psc.fit`, and split off those of the GMM fit."""
    check_names(arguments, SETTING_NAMES + OPTION_NAMES, "an option of bayes_psc.fit")
    given = {name: arguments[name] for name in SETTING_NAMES}
    given.update(priors=as_priors(given["priors"]), seed=as_seed(given["seed"]))
    settings = Settings(**given)
    options = {name: arguments[name] for name in OPTION_NAMES}
    if settings.noise in ("hc", "hac") and options["cov"] not in (None, settings.noise):
        raise PanelError(
            f"cov={options['cov']!r} contradicts noise={settings.noise!r}. Leave cov out."
        )
    return options, settings


def fit_gmm(panel: Panel, options: Mapping[str, Any], settings: Settings) -> GMMResult:
    """Fit the GMM estimate that the quasi-likelihood is built on."""
    check_panel(panel)
    chosen: dict[str, Any] = {"cov": options["cov"] or ("hc" if settings.noise == "hc" else "hac")}
    automatic = isinstance(options["trend"], str) and options["trend"] == "auto"
    if automatic and isinstance(settings.priors.trend, RandomWalk):
        chosen["trend"] = Spline(min(panel.n_post // 2, 20)) if panel.n_post >= 10 else "free"
    return estimate(panel, Options(**{**options, **chosen}))


def make_target(
    gmm: GMMResult, settings: Settings, likelihood: QuasiLikelihood | None = None
) -> Target:
    """Combine the priors with the quasi-likelihood, which does not depend on them."""
    plan = make_plan(settings.priors, gmm)
    likelihood = likelihood or quasi_likelihood(gmm._design, gmm._solution, settings.noise)
    return Target(gmm, likelihood, plan)


def fastest(target: Target, settings: Settings) -> Settings:
    """Choose the exact sampler where it applies, and NUTS elsewhere."""
    if target.exact_obstacle is None:
        return replace(settings, sampler="exact")
    return replace(settings, sampler="nuts") if settings.sampler == "exact" else settings


def sample(
    target: Target, options: dict[str, Any], settings: Settings, progressbar: bool
) -> Record:
    """Run the chosen sampler."""
    gmm, design = target.gmm, target.gmm._design
    settings.check_size(len(design.names))
    if settings.sampler != "exact":
        from bayes_psc._sampling.nuts import sample_nuts

        drawn = sample_nuts(target, settings, coordinates(gmm.panel, design.labels), progressbar)
    elif target.exact_obstacle:
        raise PanelError(f'sampler="exact" needs {target.exact_obstacle}. Use sampler="nuts".')
    else:
        drawn = sample_exact(target, settings.chains, settings.draws, settings.seed)

    noise = f"HAC, {gmm.lags} lags" if settings.noise == "hac" else str(settings.noise)
    facts = gmm._facts() | {
        "Noise": noise,
        "Priors": describe(settings.priors),
        "Draws": f"{settings.chains} x {settings.draws}, {settings.sampler}, seed {settings.seed}",
    }
    draws = effect_totals(design, drawn.theta) | split_blocks(drawn.theta, design.labels)
    return Record(
        gmm.panel, options, settings, design.labels, draws | drawn.extras,
        {"log_prior": drawn.log_prior, "errors": drawn.errors}, drawn.stats, facts, gmm.notes,
        versions(),
    )  # fmt: skip


@cache
def versions() -> dict[str, str]:
    """Return the versions of the software that decides the draws."""
    found = {"python": platform.python_version()}
    for name in ("bayes-psc", "numpy", "scipy", "pandas", "pymc", "pytensor", "arviz", "nutpie"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found
