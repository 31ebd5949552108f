"""Draws from the quasi-posterior by NUTS, on the fastest density that serves.

See Hoffman and Gelman (2014), "The No-U-Turn Sampler".
"""

from dataclasses import replace

import numpy as np

from bayes_psc._sampling import engine
from bayes_psc._sampling.collapsed import Collapsed
from bayes_psc._sampling.coordinates import MOST_REWHITENED
from bayes_psc._sampling.direct import Direct
from bayes_psc._sampling.prior_draws import latent_priors
from bayes_psc._sampling.target import Draws, Settings, Target
from freq_psc import PSCWarning
from freq_psc._common.errors import warn

_MOST_LEARNED = 2 * MOST_REWHITENED  # a gradient then costs eight times what it does there


def sample_nuts(target: Target, settings: Settings, progressbar: bool) -> Draws:
    """Sample theta, then draw the noise's parameters given theta."""
    drawn = None
    _warn_of_size(target)
    if settings.sampler == "nuts" and target.exact_obstacle is None:
        drawn = _by_kernel(target, settings, progressbar)
    elif settings.sampler == "nuts" and target.estimate.form.linear and not target.plan.extend:
        drawn = _by_collapsed_kernel(target, settings, progressbar)
    drawn = drawn or _by_model(target, settings, progressbar)
    mixture, rng = target.likelihood.mixture, np.random.default_rng([settings.seed, 1])
    errors = drawn.errors[..., : mixture.rank].reshape(-1, mixture.rank)
    components = mixture.draw_components(errors, rng)
    shape = drawn.log_prior.shape
    noise = {name: x.reshape(shape) for name, x in mixture.noise_draws(*components).items()}
    return replace(drawn, extras=noise | drawn.extras)


def _warn_of_size(target: Target) -> None:
    count = target.likelihood.mixture.rank + target.likelihood.normal_factor.shape[1]
    if target.plan.learned and count > _MOST_LEARNED:
        warn(
            f"A Horseshoe or RandomWalk prior can take hours with {count} free parameters. Normal "
            "priors are faster, and so are fewer donors or trend terms.",
            PSCWarning,
        )


def _by_kernel(target: Target, settings: Settings, progressbar: bool) -> Draws | None:
    direct = Direct.of(target)
    trace = engine.run_kernel("kernel", direct.numbers(), direct.size, settings, False, progressbar)
    if trace is None:
        return None
    theta, errors, log_prior = direct.unwhiten(trace[0]["x"])
    return Draws(theta, {}, errors, log_prior, trace[1])


def _by_collapsed_kernel(target: Target, settings: Settings, progressbar: bool) -> Draws | None:
    priors = latent_priors(target.plan, target.estimate.labels)
    if priors is None:
        return None
    collapsed = Collapsed.of(target, priors)
    if sum(row.standard is not None for row in collapsed.rows) > MOST_REWHITENED:
        return None
    trace = engine.run_kernel(
        "collapsed_kernel",
        collapsed.numbers(),
        collapsed.size,
        settings,
        collapsed.correlated,
        progressbar,
    )
    if trace is None:
        return None
    drawn = collapsed.draws(trace[0]["x"], np.random.default_rng([settings.seed, 5]))
    return replace(drawn, stats=trace[1])


def _by_model(target: Target, settings: Settings, progressbar: bool) -> Draws:
    from bayes_psc._graph.variables import own_axes
    from bayes_psc._sampling.whitened import OUTPUTS, whitened_model

    built, plan = whitened_model(target), target.plan
    names, correlated = [*OUTPUTS, *built.extras], bool(plan.natives or plan.extend)
    draws, stats = engine.run_model(built.model, names, settings, correlated, progressbar)
    theta, errors, log_prior = (draws.pop(name) for name in OUTPUTS)
    return Draws(theta, draws, errors, log_prior, stats, own_axes(built.model, built.extras))
