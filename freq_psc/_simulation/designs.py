"""The designs of `simulate`: how each draws its series, and what is then true."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from freq_psc._common.errors import PanelError
from freq_psc._common.types import Array, BoolArray
from freq_psc._model.options import ModelOptions

_SINGLE_PROXY_DONORS = 5


@dataclass(frozen=True, eq=False)
class Drawn:
    """A design's series, and its true `att`, `weights` and `trend`.

    Attributes
    ----------
    values : ndarray, shape (T, units)
        The treated unit, then `counts` donors, proxies, surrogates and surrogate proxies.
    """

    values: Array
    counts: tuple[int, ...]
    att: float
    weights: Array
    trend: Array


@dataclass(frozen=True, eq=False)
class Setting:
    """The checked arguments of `simulate`, and the steps that the designs share."""

    rng: np.random.Generator
    post: BoolArray
    factors: int
    ar: float
    effect: float

    @property
    def time(self) -> Array:
        return np.arange(1.0, len(self.post) + 1)

    def shocks(self) -> Array:
        """Draw a standard normal for each period and factor."""
        return self.rng.standard_normal((len(self.post), self.factors))

    def noise(self, series: int) -> Array:
        noise = self.rng.standard_normal((len(self.post), series))
        if self.ar:
            from scipy.signal import lfilter

            noise[0] /= np.sqrt(1 - self.ar**2)
            noise = lfilter([1], [1, -self.ar], noise, axis=0)
        return noise

    def measured(self, latent: Array, sd: float = 1.0) -> Array:
        """Return the factors' sum, then each factor twice, all with noise of their own."""
        signals = np.column_stack([latent.sum(axis=1), latent, latent])
        return signals + sd * self.noise(signals.shape[1])

    def untreated(self) -> Array:
        """Draw the paper's main design, with no effect."""
        return self.measured(np.log(self.time)[:, None] + self.shocks())

    def treated(self, values: Array, path: Array | float) -> Array:
        """Add an effect to the first series, after the start."""
        return np.column_stack([values[:, 0] + self.post * path, values[:, 1:]])

    def drawn(self, values: Array) -> Drawn:
        """Attach the usual truth: a donor and a proxy a factor, unit weights, a constant effect."""
        k = self.factors
        return Drawn(values, (k, k), self.effect, np.ones(k), np.array([self.effect]))


def _linear(given: Setting) -> Drawn:
    return given.drawn(given.treated(given.untreated(), given.effect))


def _trend(given: Setting) -> Drawn:
    path = given.effect * (1 + given.time / given.time[-1])
    drawn = given.drawn(given.treated(given.untreated(), path))
    return replace(drawn, att=path[given.post].mean(), trend=np.full(2, given.effect))


def _poisson(given: Setting) -> Drawn:
    latent = given.rng.uniform(size=(len(given.post), given.factors))
    control = latent / (math.e - 1)  # so that E exp(W) = exp(latent)
    treated = np.exp(latent.sum(axis=1) + given.effect * given.post)
    counts = given.rng.poisson(np.column_stack([treated, control, control])).astype(float)
    return replace(given.drawn(counts), att=(math.e - 1) ** given.factors * np.expm1(given.effect))


def _binary(given: Setting) -> Drawn:
    """The outcome follows an unseen copy of the donors, so the logit bridge holds exactly."""
    rng, post, effect = given.rng, given.post, given.effect
    if abs(effect) > 0.5:
        raise PanelError(f"A binary effect must lie between -0.5 and 0.5, not {effect:g}.")
    latent = given.shocks()
    unseen, donors, proxies = latent + 0.7 * rng.standard_normal((3, *latent.shape))
    outcome = rng.uniform(size=len(post)) < expit(unseen.sum(axis=1))
    switched = post & (rng.uniform(size=len(post)) < 2 * abs(effect))
    return given.drawn(np.column_stack([np.where(switched, effect > 0, outcome), donors, proxies]))


def _single_proxy(given: Setting) -> Drawn:
    untreated, count = given.untreated()[:, :1], _SINGLE_PROXY_DONORS
    values = given.treated(np.hstack([untreated, untreated + given.noise(count)]), given.effect)
    return replace(given.drawn(values), counts=(count,), weights=np.full(count, 1 / count))


def _doubly_robust(given: Setting) -> Drawn:
    """Normal factors and noise make the density ratio's bridge exactly log-linear in Z."""
    values = given.measured(0.5 * given.post[:, None] + given.shocks(), 0.5)
    return given.drawn(given.treated(values, given.effect))


def _surrogate(given: Setting) -> Drawn:
    untreated, k = given.untreated(), given.factors
    driven = given.measured(given.post[:, None] * (given.effect / k + given.shocks()))
    drawn = given.drawn(np.hstack([given.treated(untreated, driven[:, 0]), driven[:, 1:]]))
    return replace(drawn, counts=(k,) * 4, trend=np.r_[np.ones(k), given.effect])


@dataclass(frozen=True, eq=False)
class Recipe:
    """A design's draw, default effect and matching `fit` options, and the arguments it takes."""

    draw: Callable[[Setting], Drawn]
    effect: float
    options: ModelOptions
    accepts: tuple[str, ...] = ()


DESIGNS = {
    "linear": Recipe(_linear, 2.0, {}, ("ar", "covariates")),
    "trend": Recipe(_trend, 1.0, {"trend": "linear"}, ("ar", "covariates")),
    "poisson": Recipe(_poisson, -2.0, {"bridge": "exp", "effect": "ratio"}),
    "binary": Recipe(_binary, 0.2, {"bridge": "logit"}),
    "single_proxy": Recipe(_single_proxy, 2.0, {"method": "single_proxy"}, ("ar",)),
    "doubly_robust": Recipe(_doubly_robust, 2.0, {"method": "doubly_robust"}, ("ar",)),
    "surrogate": Recipe(_surrogate, 2.0, {"method": "surrogate"}, ("ar",)),
}
