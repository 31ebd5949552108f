"""Draws from the quasi-posterior by NUTS. Importing this loads PyMC."""

from functools import partial
from typing import Any

import numpy as np

from bayes_psc._sampling import engine
from bayes_psc._sampling.coordinates import model_data
from bayes_psc._sampling.model import build_model, structure
from bayes_psc._sampling.target import Draws, Settings, Target
from bayes_psc._sampling.variables import LEARNED_NAMES


def sample_nuts(
    target: Target, settings: Settings, coords: dict[str, Any], progressbar: bool
) -> Draws:
    """Sample theta with the noise's parameters summed out, then draw those given theta."""
    data, plan, mixture = model_data(target), target.plan, target.likelihood.mixture
    learned = [name for part in plan.learned for name in LEARNED_NAMES[part.kind]]
    job = engine.Job(
        key=structure(target, data),
        build=partial(build_model, target, data, coords),
        data=data,
        names=["theta", "errors", "log_prior", *learned],
        correlated=bool(plan.natives),
    )
    draws, stats = engine.run(job, settings, progressbar)
    errors = draws["errors"]
    rng = np.random.default_rng([settings.seed, 1])
    noise = mixture.noise_draws(*mixture.draw_components(errors.reshape(-1, mixture.rank), rng))
    extras = {name: values.reshape(errors.shape[:2]) for name, values in noise.items()}
    extras |= {name: draws[name] for name in learned}
    return Draws(draws["theta"], extras, errors, draws["log_prior"], stats)
