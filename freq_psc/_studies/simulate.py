"""The paper's simulation designs, and a binary one, with the truth attached."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from freq_psc._data.panel import Panel, build_panel
from freq_psc._data.roles import Roles
from freq_psc._data.source import Source
from freq_psc._errors import PanelError, check_choice, check_count
from freq_psc._types import Array, BoolArray, IntArray

_EFFECTS = {"linear": 2.0, "trend": 1.0, "poisson": -2.0, "binary": 0.2}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated panel and the truth behind it.

    Attributes
    ----------
    panel : Panel
        The treated unit is "y", the donors "w1", "w2", ... and the proxies "z1", "z2", ...
    att : float
        The expected effect, averaged over the post periods.
    weights, trend : ndarray
        The true bridge and trend coefficients.
    options : dict
        The model options of `fit` that match the design.
    """

    panel: Panel
    att: float
    weights: Array
    trend: Array
    options: dict[str, Any]

    @property
    def table(self) -> pd.DataFrame:
        """The data in long form: `unit`, `time`, `outcome` and any covariate `c`."""
        source = self.panel._source
        index = pd.MultiIndex.from_product([source.units, source.time], names=["unit", "time"])
        columns = {name: values.T.ravel() for name, values in source.values.items()}
        return pd.DataFrame(columns, index).reset_index()


def simulate(
    design: str = "linear",
    *,
    n_pre: int = 50,
    n_post: int | None = None,
    factors: int = 1,
    ar: float = 0.0,
    covariates: bool = False,
    effect: float | None = None,
    seed: Any = None,
) -> Simulation:
    """Draw a panel with one donor and one proxy for each latent factor.

    Parameters
    ----------
    design : {"linear", "trend", "poisson", "binary"}
        "linear" is the paper's main design: factors N(log t, 1), standard normal noise, true
        weights of 1 and a constant effect. "trend" has the effect ``effect * (1 + t/T)``.
        "poisson" has counts whose mean is multiplied by ``exp(effect)``. "binary" has a logit
        bridge, and treatment raises the probability by `effect` on average.
    n_pre, n_post : int
        `n_post` defaults to `n_pre`.
    factors : int
    ar : float
        The noise's AR(1) coefficient, with innovations of unit variance.
    covariates : bool
        Add a standard normal covariate "c" to each unit's outcome.
    effect : float, optional
        By default 2, 1, -2 and 0.2 for the four designs.
    seed : int or numpy.random.Generator, optional
    """
    check_choice("design", design, list(_EFFECTS))
    n_post = n_pre if n_post is None else n_post
    for name, count, least in (("n_pre", n_pre, 2), ("n_post", n_post, 1), ("factors", factors, 1)):
        check_count(name, count, least)
    if not -1 < ar < 1:
        raise PanelError(f"ar must lie between -1 and 1, not {ar!r}.")
    if design in ("poisson", "binary") and (ar or covariates):
        raise PanelError('ar and covariates apply to the "linear" and "trend" designs only.')
    effect = _EFFECTS[design] if effect is None else float(effect)
    rng = np.random.default_rng(seed)
    time = np.arange(1, n_pre + n_post + 1)
    post = time > n_pre

    trend = np.array([effect])
    options: dict[str, Any] = {}
    if design == "poisson":
        values, att = _counts(rng, post, factors, effect), (np.e - 1) ** factors * np.expm1(effect)
        options = {"bridge": "exp", "effect": "ratio"}
    elif design == "binary":
        values, att, options = _binary(rng, post, factors, effect), effect, {"bridge": "logit"}
    else:
        path = post * effect * (1 + time / time[-1] if design == "trend" else 1)
        values, att = _continuous(rng, time, factors, ar), path[post].mean()
        values[:, 0] += path
        if design == "trend":
            trend, options = np.array([effect, effect]), {"trend": "linear"}

    series = {"outcome": values}
    if covariates:
        series["c"] = rng.standard_normal(values.shape)
        values += series["c"]
    donors, proxies = (tuple(f"{kind}{k + 1}" for k in range(factors)) for kind in "wz")
    source = Source(pd.Index(time, name="time"), ("y", *donors, *proxies), "outcome", series, {})
    roles = Roles("y", n_pre + 1, donors, proxies, covariates=tuple(source.columns))
    return Simulation(build_panel(source, roles), float(att), np.ones(factors), trend, options)


def _continuous(rng: np.random.Generator, time: IntArray, factors: int, ar: float) -> Array:
    latent = np.log(time)[:, None] + rng.standard_normal((len(time), factors))
    noise = rng.standard_normal((len(time), 1 + 2 * factors))
    if ar:
        from scipy.signal import lfilter

        noise[0] /= np.sqrt(1 - ar**2)
        noise = lfilter([1], [1, -ar], noise, axis=0)
    return np.column_stack([latent.sum(axis=1), latent, latent]) + noise


def _counts(rng: np.random.Generator, post: BoolArray, factors: int, effect: float) -> Array:
    latent = rng.uniform(size=(len(post), factors))
    control = latent / (np.e - 1)  # so that E exp(W) = exp(latent)
    means = np.column_stack([np.exp(latent.sum(axis=1) + effect * post), control, control])
    return rng.poisson(means).astype(float)


def _binary(rng: np.random.Generator, post: BoolArray, factors: int, effect: float) -> Array:
    """The outcome follows an unseen copy of the donors, so the logit bridge holds exactly."""
    if abs(effect) > 0.5:
        raise PanelError(f"A binary effect must lie between -0.5 and 0.5, not {effect:g}.")
    latent = rng.standard_normal((len(post), factors))
    unseen, donors, proxies = latent + 0.7 * rng.standard_normal((3, *latent.shape))
    outcome = rng.uniform(size=len(post)) < expit(unseen.sum(axis=1))
    switched = post & (rng.uniform(size=len(post)) < 2 * abs(effect))
    return np.column_stack([np.where(switched, effect > 0, outcome), donors, proxies])
