"""Panels that several test modules share."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import bayes_psc
from freq_psc import Panel

REFERENCE = Path(__file__).parent / "reference"
COLUMNS = {"unit": "unit", "time": "time", "outcome": "outcome"}
GERMAN_DONORS = ["Austria", "Japan", "Netherlands", "Switzerland", "USA"]


def reference_panel(file, start, **options):
    table = pd.read_csv(REFERENCE / file)
    donors = sorted(unit for unit in set(table["unit"]) if unit.startswith("w"))
    covariates = ["c"] if "c" in table else []
    return Panel.from_long(
        table, **COLUMNS, treated="y", start=start, donors=donors, covariates=covariates, **options
    )


def public_data(name):
    """The path of a public panel, or a skip where PSC_DATA is unset."""
    if not os.environ.get("PSC_DATA"):
        pytest.skip(f"needs {name}: set PSC_DATA to the folder of public panels")
    return Path(os.environ["PSC_DATA"]) / name


def german_table():
    return pd.read_stata(public_data("repgermany.dta"))


def german_panel(table=None, **options):
    table = german_table() if table is None else table
    options = {"start": 1991, "donors": GERMAN_DONORS} | options
    return Panel.from_long(
        table, unit="country", time="year", outcome="gdp", treated="West Germany", **options
    )


def factor_frame(seed=0, n_pre=60, n_post=20, effect=2.0, rho=0.0, n_proxies=4):
    """A wide two-factor panel: y's true weights on w1 and w2 are 0.6 and 0.4."""
    rng = np.random.default_rng(seed)
    n = n_pre + n_post
    factors = 5 + 2 * rng.standard_normal((n, 2))
    loadings = np.vstack([[0.6, 0.4], np.eye(2), np.resize(np.eye(2), (n_proxies, 2))])
    noise = 0.5 * rng.standard_normal((n, len(loadings)))
    for t in range(1, n):
        noise[t] = rho * noise[t - 1] + np.sqrt(1 - rho**2) * noise[t]
    names = ["y", "w1", "w2", *(f"z{k + 1}" for k in range(n_proxies))]
    frame = pd.DataFrame(factors @ loadings.T + noise, pd.RangeIndex(1, n + 1, name="time"), names)
    frame.iloc[n_pre:, 0] += effect
    return frame


def wide_panel(frame, start=61, **options):
    return Panel.from_wide(frame, **{"treated": "y", "donors": ["w1", "w2"]} | options, start=start)


def factor_panel(seed=0, n_pre=60, **design):
    return wide_panel(factor_frame(seed, n_pre, **design), n_pre + 1)


def to_long(frame):
    return (
        frame.rename_axis("time").reset_index().melt("time", var_name="unit", value_name="outcome")
    )


def exact(panel, **options):
    return bayes_psc.fit(panel, **{"sampler": "exact", "seed": 1} | options)


def nuts(panel, **options):
    return bayes_psc.fit(panel, **{"seed": 1, "progressbar": False} | options)


def draws(post, name="att"):
    """A variable's draws, with the chains stacked."""
    values = post.idata["posterior"][name].values
    return values.reshape(-1, *values.shape[2:])


def covers(result, truth, level=0.95):
    low, high = result.interval(level)
    return low <= truth <= high


def assert_rate(hits, low, high=1.0):
    """Fail if a rate within [low, high] would give so few or so many hits once in 1,000."""
    count, total = int(np.sum(hits)), len(hits)
    assert binom.ppf(0.001, total, low) <= count <= binom.isf(0.001, total, high), (count, total)


def assert_same_distribution(values, reference, effective, weights=None):
    """Compare the mass under the reference's quantiles, to 4.5 Monte Carlo errors."""
    shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    weights = np.ones(len(reference)) if weights is None else weights
    cuts = np.quantile(reference, shares, weights=weights, method="inverted_cdf")
    size = weights.sum() ** 2 / (weights @ weights)
    error = np.sqrt(shares * (1 - shares) * (1 / effective + 1 / size))
    np.testing.assert_array_less(np.abs((values[:, None] <= cuts).mean(0) - shares), 4.5 * error)


def effective_draws(post):
    return post.summary()[["ess_bulk", "ess_tail"]].min().min()


def staggered_table(seed=0, effects=(2.0, 2.0, 2.0), n=80):
    """Treated units t0, t1, ... that share the donors w1 and w2. Returns a table and starts."""
    frame = factor_frame(seed, n, 0, effect=0).drop(columns="y")
    rng = np.random.default_rng([seed, 1])
    factors = 5 + 2 * np.random.default_rng(seed).standard_normal((n, 2))
    starts = {f"t{k}": 55 + 3 * (k % 4) for k in range(len(effects))}
    for (name, start), effect in zip(starts.items(), effects, strict=True):
        signal = factors @ [0.6, 0.4] + effect * (frame.index >= start)
        frame[name] = signal + 0.3 * rng.standard_normal(n)
    return to_long(frame), starts


def market_frame(seed=0, n_pre=30, n_post=8, markets=16, lift=0.1):
    """Sales of markets m0, m1, ... of unlike sizes, whose logs share two factors. m0 is lifted."""
    rng = np.random.default_rng(seed)
    factors = 0.05 * rng.standard_normal((n_pre + n_post, 2)).cumsum(axis=0)
    logs = factors @ rng.uniform(0.5, 1.5, (2, markets)) + rng.normal(6, 1, markets)
    sales = np.exp(logs + 0.02 * rng.standard_normal(logs.shape))
    sales[n_pre:, 0] *= 1 + lift
    return pd.DataFrame(sales, columns=[f"m{j}" for j in range(markets)]).rename_axis("time")


def market_panel(frame, **options):
    return Panel.from_wide(frame, **{"treated": "m0", "start": 30, "donors": "all"} | options)
