"""What a fit asks for, and the density that its samplers draw from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_psc._likelihood.grid import NoisePrior
from bayes_psc._likelihood.quasi import QuasiLikelihood
from bayes_psc._priors.families import Priors
from bayes_psc._priors.plan import Plan
from freq_psc._errors import PanelError, check_choice, check_count
from freq_psc._gmm.result import GMMResult
from freq_psc._types import Array

MAX_DRAW_CELLS = 50_000_000


def as_seed(seed: Any) -> Any:
    """Draw a whole number where the seed is None or a generator, so that it can be recorded."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    return seed


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked arguments of `bayes_psc.fit` that `freq_psc.fit` does not have."""

    noise: Any
    priors: Priors
    sampler: str
    draws: int
    chains: int
    tune: int
    target_accept: float
    seed: int

    def __post_init__(self) -> None:
        if not isinstance(self.noise, NoisePrior):
            check_choice("noise", self.noise, ("persistent", "hc", "hac"))
        check_choice("sampler", self.sampler, ("nuts", "exact", "pymc"))
        for name, least in (("draws", 4), ("chains", 1), ("tune", 1), ("seed", 0)):
            check_count(name, getattr(self, name), least)
        if not isinstance(self.target_accept, float) or not 0 < self.target_accept < 1:
            raise PanelError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")

    def check_size(self, parameters: int) -> None:
        if self.draws * self.chains * (parameters + 50) > MAX_DRAW_CELLS:
            most = MAX_DRAW_CELLS // (parameters + 50)
            raise PanelError(
                f"{self.draws * self.chains:,} draws pass the limit of {most:,} for {parameters} "
                "parameters. Lower draws or chains."
            )


@dataclass(frozen=True, eq=False)
class Target:
    """A quasi-posterior density."""

    gmm: GMMResult
    likelihood: QuasiLikelihood
    plan: Plan

    @property
    def exact_obstacle(self) -> str | None:
        """Why the exact sampler cannot serve, if it cannot."""
        if not self.gmm._design.form.linear:
            return "a linear or series bridge, without shared covariates"
        return None if self.plan.gaussian else "Normal, SumToOne or Flat priors"


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays that start with (chains, draws).

    Attributes
    ----------
    theta : ndarray, shape (chains, draws, parameters)
    extras : dict
        The noise's parameters, and any learned prior scales.
    errors : ndarray, shape (chains, draws, rank)
        Where each draw lies in the quasi-likelihood's coordinates.
    log_prior : ndarray, shape (chains, draws)
    stats : dict
        The sampler's own statistics.
    """

    theta: Array
    extras: dict[str, Array]
    errors: Array
    log_prior: Array
    stats: dict[str, Array] = field(default_factory=dict)

    @property
    def flat(self) -> Array:
        """theta, shape (all draws, parameters)."""
        return self.theta.reshape(-1, self.theta.shape[-1])
