"""Covariates with donors="all": they help where they matter, and cost little where they do not."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_rate, covers, exact

import bayes_psc
import freq_psc

pytestmark = pytest.mark.filterwarnings("ignore::freq_psc.PSCWarning")
N_PRE = 14


def markets(seed, slope=-2.0, units=16):
    """Sales around 200 with noise of sd 1, and prices that wander by 1 a period."""
    rng, shape = np.random.default_rng(seed), (N_PRE + 6, units)
    price = 50 + rng.standard_normal(shape).cumsum(axis=0)
    common = 2 * rng.standard_normal((shape[0], 1)).cumsum(axis=0)
    sales = 200 + common + slope * (price - 50) + rng.standard_normal(shape)
    return (pd.DataFrame(values).rename(columns=str) for values in (sales, price))


def panel_of(sales, price=None, **options):
    series = {} if price is None else {"series": {"price": price}, "covariates": ["price"]}
    options = {"treated": "0", "start": N_PRE, "donors": "all"} | series | options
    return freq_psc.Panel.from_wide(sales, **options)


def fit(*frames, **options):
    return freq_psc.fit(panel_of(*frames, **options))


def moved_flags(result):
    return [flag for flag in result.diagnostics().flags if flag.code == "covariate_moved"]


@pytest.mark.parametrize(("slope", "most"), [(-2.0, 0.35), (0.0, 1.15)])
def test_a_covariate_earns_what_it_explains(slope, most):
    frames = [tuple(markets(seed, slope)) for seed in range(20)]
    adjusted, plain = [fit(*pair) for pair in frames], [fit(sales) for sales, _ in frames]
    errors = [np.mean([abs(one.att) for one in fits]) for fits in (adjusted, plain)]
    assert errors[0] < most * errors[1]
    assert_rate([covers(one, 0) for one in adjusted], 0.95)
    slopes = [one.params.filter(like="price").item() for one in adjusted]
    assert np.mean(slopes) == pytest.approx(slope, abs=0.15)


@settings(max_examples=4)
@given(st.integers(0, 999), st.floats(-6, 6))
def test_neither_a_covariates_units_nor_the_effect_change_the_fit(seed, power):
    sales, price = markets(seed)
    plain = fit(sales, price)
    sales.iloc[N_PRE:, 0] += 30
    other = fit(sales, price * 10**power)
    assert (other.att - 30, other.att_se) == pytest.approx((plain.att, plain.att_se), abs=1e-5)


@pytest.mark.parametrize("kind", ["constant", "by unit", "by period"])
def test_a_covariate_that_tells_no_unit_apart_does_no_harm(kind):
    sales, price = markets(0, slope=0)
    values = {"constant": 3.0, "by unit": price.values[:1], "by period": price.values[:, :1]}[kind]
    plain, adjusted = fit(sales), fit(sales, 0 * price + values)
    assert adjusted.att == pytest.approx(plain.att, abs=0.25 * plain.att_se)
    assert adjusted.att_se == pytest.approx(plain.att_se, rel=0.25)
    assert not moved_flags(adjusted)


def test_a_covariate_that_the_treatment_moves_is_named_with_what_it_took():
    sales, price = markets(1)
    price.iloc[N_PRE:, 0] -= 20
    sales.iloc[N_PRE:, 0] += 40
    with pytest.warns(freq_psc.PSCWarning, match="'price'.*about [34][0-9].* higher"):
        result = fit(sales, price)
    assert abs(result.att) < 8
    assert moved_flags(result)[0].severity == "warning"


def test_unmoved_covariates_are_seldom_flagged():
    assert_rate([bool(moved_flags(fit(*markets(seed, units=10)))) for seed in range(20)], 0, 0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"scale": "log"},
        {"missing": "keep"},
        {"missing": "keep", "scale": "log"},
        {"skip": [(4, 5)]},
        {"treated": ["0", "1"], "combine": "sum"},
    ],
    ids=str,
)
def test_covariates_help_under_each_option(options):
    errors = []
    for seed in range(4):
        sales, price = markets(seed)
        if "missing" in options:
            sales.iloc[[3, 16], 4] = sales.iloc[6, 0] = price.iloc[[2, 17], 5] = np.nan
            price.iloc[8, 0] = np.nan
        errors.append([fit(sales, price, **options).att, fit(sales, **options).att])
    adjusted, plain = np.abs(errors).mean(axis=0)
    assert adjusted < 0.5 * plain


def test_a_posterior_with_covariates_agrees_with_the_estimate_and_is_saved(tmp_path):
    panel = panel_of(*markets(2))
    post, result = exact(panel), freq_psc.fit(panel)
    assert post.interval() == pytest.approx(result.interval(), abs=0.2 * result.att_se)
    post.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bayes_psc.load(tmp_path / "fit.nc").effects(), post.effects())


@pytest.mark.skipif(not os.environ.get("PSC_COVARIATES"), reason="set PSC_COVARIATES")
def test_a_firms_value_and_capital_help_to_predict_its_investment():
    folder = Path(os.environ["PSC_COVARIATES"])
    cases = pd.read_csv(folder / "cases.csv").query("panel == 'investment'")
    table = pd.read_csv(folder / "investment.csv")
    outcome, *names = table.columns[2:]
    errors = []
    for case in cases.itertuples():
        roles = {"unit": "unit", "time": "period", "outcome": outcome, "donors": "all"}
        roles |= {"treated": case.treated, "start": case.n_pre, "end": case.n_pre + case.n_post - 1}
        panels = [freq_psc.Panel.from_long(table, **roles, covariates=x) for x in (names, [])]
        errors.append(
            [freq_psc.fit(one).att / np.abs(np.diff(one.y[: one.n_pre])).mean() for one in panels]
        )
    adjusted, plain = np.abs(errors).mean(axis=0)
    assert adjusted < 0.83 * plain
