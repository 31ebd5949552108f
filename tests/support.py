"""Panels that several test modules share."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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
