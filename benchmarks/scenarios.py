"""Simulated panels with one thing wrong, for sentences.py. The truth of each is known.

The treated unit y and twelve controls load on two factors. c0 and c1 measure one factor each, and
y is their mean, so they can be named as donors. Every unit has noise of standard deviation one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import bayes_psc
import freq_psc
from bayes_psc import Drift, Normal, Priors

N_PRE, N_POST, CONTROLS, EFFECT = 60, 12, [f"c{j}" for j in range(12)], 4.0
POST = slice(N_PRE, None)
RAMP = np.arange(1, N_POST + 1) / N_POST


@dataclass
class World:
    """A table before its effect is added, how it is fitted, and what is wrong with it.

    `faults` has the rules whose sentences are true of it. The first is the one that should speak.
    """

    rng: np.random.Generator
    table: pd.DataFrame
    effect: Any = EFFECT
    roles: dict[str, Any] = field(default_factory=lambda: {"donors": "all"})
    options: dict[str, Any] = field(default_factory=dict)
    faults: tuple[str, ...] = ()
    culprit: str = "y"

    @staticmethod
    def of(seed: int) -> "World":
        rng, periods = np.random.default_rng(seed), N_PRE + N_POST
        shares = np.r_[0.5, 1, 0, rng.uniform(size=len(CONTROLS) - 2)]
        values = (50 + 5 * rng.standard_normal((periods, 2))) @ np.array([shares, 1 - shares])
        values += rng.standard_normal(values.shape)
        return World(rng, pd.DataFrame(values, columns=["y", *CONTROLS]))

    def fit(self, added: Any = 0, to: Any = "y", **changes: Any) -> bayes_psc.Posterior:
        """Fit with the effect, and with `added` in the post periods of the units `to`."""
        table = self.table.astype(float)
        table.loc[POST, "y"] += self.effect
        table.loc[POST, np.atleast_1d(to)] += np.reshape(added * np.ones(N_POST), (-1, 1))
        panel = freq_psc.Panel.from_wide(table, treated="y", start=N_PRE, **self.roles)
        options = {"sampler": "exact", "draws": 250, "seed": 1} | self.options | changes
        return bayes_psc.fit(panel, progressbar=False, **options)

    def noise(self, rho: float = 0, sd: float = 1) -> np.ndarray:
        values = sd * self.rng.standard_normal(len(self.table))
        for t in range(1, len(values)):
            values[t] += rho * values[t - 1]
        return values

    def named(self, **options: Any) -> None:
        self.roles, self.options = {"donors": ["c0", "c1"]}, options


SCENARIOS: dict[str, Callable[[World], None]] = {}


def scenario(*faults: str) -> Callable[[Callable[[World], None]], None]:
    def register(change: Callable[[World], None]) -> None:
        def apply(world: World) -> None:
            world.faults = faults
            change(world)

        SCENARIOS[change.__name__.replace("_", " ")] = apply

    return register


@scenario()
def nothing_wrong(w: World) -> None: ...


@scenario()
def nothing_wrong_with_named_donors(w: World) -> None:
    w.named()


@scenario()
def no_effect(w: World) -> None:
    w.effect = 0


@scenario("drift", "trend_misfit")
def a_drift_and_no_effect(w: World) -> None:
    w.effect = 0
    w.table.loc[POST, "y"] *= 1 + 0.15 * RAMP


@scenario("spillover")
def every_control_loses_one_amount(w: World) -> None:
    w.effect = 0
    w.table.loc[POST, CONTROLS] -= EFFECT


@scenario("spillover")
def every_control_loses_one_share(w: World) -> None:
    w.effect = 0
    w.table[CONTROLS] *= np.exp(w.rng.standard_normal(len(CONTROLS)))
    w.table.loc[POST, CONTROLS] *= 0.92


@scenario("overidentification", "proxy_violation", "empty_robust_set", "weighting_disagrees")
def a_proxy_shares_the_treated_units_shocks(w: World) -> None:
    w.named(noise="hac")
    w.roles["proxies"] = CONTROLS[2:6]
    w.table[["y", "c2"]] += w.noise(sd=5)[:, None]


@scenario("weak_proxies", "zero_in_robust_set", "poor_fit", "weighting_disagrees")
def proxies_miss_a_factor(w: World) -> None:
    w.named()
    w.table.loc[POST, "y"] += 10
    w.table.loc[POST, "c1"] += 20
    for unit in CONTROLS[2:]:
        w.table[unit] = w.table["c0"] + w.noise(sd=3)


@scenario(
    "weighting_disagrees", "overidentification", "empty_robust_set", "proxy_violation", "poor_fit"
)
def one_huge_invalid_proxy(w: World) -> None:
    w.named(weighting="identity", noise="hac")
    w.table["c2"] = 1000 * (w.table["y"] - (w.table["c0"] + w.table["c1"]) / 2)
    w.table.loc[POST, "y"] += 10
    w.table.loc[POST, "c1"] += 20


@scenario("autocorrelation", "stationarity", "placebo_in_time", "placebo_in_space", "trend_misfit")
def lingering_noise_under_a_sandwich(w: World) -> None:
    w.named(noise="hc")
    for unit in w.table:
        w.table[unit] += w.noise(rho=0.9)


@scenario("stationarity", "autocorrelation", "placebo_in_time", "unusual_last_stretch")
def the_gap_trends_throughout(w: World) -> None:
    w.named()
    w.table["y"] += 0.1 * np.arange(len(w.table))


@scenario("trend_misfit")
def a_hump_under_a_constant_trend(w: World) -> None:
    w.effect, w.options = 15 * np.sin(np.pi * RAMP), {"trend": "constant"}


@scenario("poor_fit", "overidentification", "empty_robust_set")
def an_unrelated_treated_unit(w: World) -> None:
    w.named()
    w.table["y"] = 50 + w.noise()


@scenario("absurd_fit", "weak_proxies", "broken_control", "spillover")
def twin_donors_part_after_the_start(w: World) -> None:
    w.named()
    w.culprit, apart = "c1", w.table["c1"] - w.table["c0"]
    w.table["y"] = w.table["c0"] + 2 * apart + w.noise()
    w.table["c1"] = w.table["c0"] + 0.2 * apart
    w.table.loc[POST, "c1"] *= 1.2


@scenario("negative_counts", "poor_fit", "overidentification", "empty_robust_set")
def small_counts(w: World) -> None:
    w.named(intercept=True)
    w.effect = 3
    w.table[:] = w.rng.poisson(np.exp((w.table - 50) / 4))
    w.table["y"] = w.rng.poisson(np.maximum(w.table[["c0", "c1"]].sum(axis=1) - 3, 0))


@scenario("thin_overlap", "weak_proxies")
def post_periods_unlike_any_before(w: World) -> None:
    w.roles = {"donors": ["c0"], "proxies": ["c2"]}
    w.options = {"method": "weighting"}
    w.table["y"], w.table["c2"] = (w.table["c0"] + w.noise(sd=sd) for sd in (1, 0.2))
    w.table.loc[POST] += w.table["c0"][:N_PRE].nlargest(6).mean() - w.table["c0"][POST].mean()


@scenario("weak_surrogate_proxies", "trend_misfit")
def surrogate_proxies_of_pure_noise(w: World) -> None:
    driven = EFFECT + 3 * w.noise()
    w.table["m"], w.table["u"] = driven + w.noise(), w.noise()
    w.named(method="surrogate")
    w.effect = driven[POST]
    w.roles |= {"surrogates": ["m"], "surrogate_proxies": ["u"]}


@scenario("covariate_moved")
def the_treatment_moves_a_covariate(w: World) -> None:
    price = pd.DataFrame({unit: 20 + w.noise() for unit in w.table})
    price.loc[POST, "y"] -= 4
    w.table -= 2 * (price - 20)
    w.roles |= {"series": {"price": price}, "covariates": ["price"]}


@scenario("unusual_last_stretch", "treated_glitch", "specification_curve", "placebo_in_time")
def a_dip_before_the_start(w: World) -> None:
    w.effect = 0
    w.table["y"] += w.noise(rho=0.9, sd=0.3)
    w.table.loc[N_PRE - 3 : N_PRE - 1, "y"] -= 10


@scenario("treated_glitch", "unusual_last_stretch", "placebo_in_time")
def a_part_week_before_the_start(w: World) -> None:
    w.table.loc[N_PRE - 1, "y"] *= 0.6


@scenario("broken_control", "spillover")
def a_control_closes(w: World) -> None:
    w.named()
    w.culprit = "c0"
    w.table.loc[N_PRE + 3 :, "c0"] = 0


@scenario("partial_period", "trend_misfit")
def the_last_period_is_incomplete(w: World) -> None:
    w.culprit = str(len(w.table) - 1)
    w.table.iloc[-1] *= 0.4


@scenario("totals")
def a_total_among_the_controls(w: World) -> None:
    w.table.loc[POST, "y"] += w.effect
    w.effect, w.culprit = 0, "Euro area"
    w.table[w.culprit] = w.table[["y", "c0", "c1", "c2"]].sum(axis=1) + 50 + w.noise()


@scenario("unobserved")
def the_last_outcomes_are_missing(w: World) -> None:
    w.table.iloc[-2:, 0] = np.nan
    w.roles["missing"] = "keep"


@scenario("filled", "trend_misfit")
def missing_outcomes_become_zeros(w: World) -> None:
    w.table.iloc[-2:, 0] = np.nan
    w.roles["missing"] = "zero"


@scenario("prior", "power_scaling", "contraction")
def a_wrong_prior(w: World) -> None:
    w.options = {"priors": Priors(att=Normal(-EFFECT, 0.3))}


@scenario("contraction", "power_scaling")
def a_right_tight_prior(w: World) -> None:
    w.options = {"priors": Priors(att=Normal(EFFECT, 0.2))}


@scenario("violation_prior")
def a_prior_on_drift(w: World) -> None:
    w.options = {"priors": Priors(violation=Drift(0.04))}


@scenario("convergence")
def chains_cut_short(w: World) -> None:
    w.named(sampler="nuts", tune=10, draws=20)
