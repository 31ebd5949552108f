"""One unit's or cell's posterior, as a task for a worker."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_psc._fitting import run
from bayes_psc._fitting.posterior import Posterior, sampled
from bayes_psc._sampling.target import Settings
from freq_psc import DiagnosticWarning, Panel
from freq_psc._common.errors import warn
from freq_psc._common.types import Label
from freq_psc.seam import Options


def unit_fitter(
    label: Label, options: Options, settings: Settings, fastest: bool
) -> Callable[[Panel], Posterior]:
    """Return what fits this unit's panel, with a seed from the common one and its label alone."""
    seed = np.random.default_rng([settings.seed, *str(label).encode()]).integers(2**32)
    return partial(_sample_unit, options, replace(settings, seed=int(seed)), fastest)


def _sample_unit(options: Options, settings: Settings, fastest: bool, panel: Panel) -> Posterior:
    target = run.make_target(run.fit_estimate(panel, options, settings), settings)
    settings = run.fastest(target, settings) if fastest else settings
    post = sampled(run.sample(target, options, settings, False), target)
    for message in post.diagnostics().warnings:
        warn(message, DiagnosticWarning)
    return post
