"""Conformal sets against a brute-force refit, and their coverage."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import assert_rate, factor_panel

import freq_psc
from freq_psc import ShortPanelWarning, simulate


def residuals(panel, effect):
    y = panel.y - effect * panel.post
    return y - panel.W @ np.linalg.lstsq(panel.Z.T @ panel.W, panel.Z.T @ y)[0]


def rank(scores):
    return np.mean(np.abs(scores) >= np.abs(scores[-1]))


@given(seed=st.integers(0, 10**6), effect=st.floats(-3, 7), level=st.sampled_from([0.6, 0.8, 0.9]))
def test_a_periods_set_inverts_the_test(seed, effect, level):
    panel = factor_panel(seed, n_pre=22, n_post=1)
    row = freq_psc.conformal(panel, level).iloc[0]
    inside = any(low <= effect <= high for low, high in row["pieces"])
    assert inside == (rank(residuals(panel, effect)) > 1 - level)
    assert row["p_value"] == pytest.approx(rank(residuals(panel, 0)))


@given(seed=st.integers(0, 10**6), effect=st.floats(1, 3))
def test_the_averages_set_inverts_the_block_test(seed, effect):
    panel = factor_panel(seed, n_pre=38, n_post=5)
    found = residuals(panel, effect)
    blocks = [np.roll(found, -shift)[-5:].sum() for shift in range(1, 44)]
    assert (effect in freq_psc.conformal_average(panel, 0.8)) == (rank(blocks) > 0.2)


def test_the_search_finds_the_exact_set():
    panel = factor_panel(n_post=2)
    searched = freq_psc.conformal(panel, bridge=lambda donors, alpha: donors @ alpha)
    ends = ["lower", "upper", "p_value"]
    np.testing.assert_allclose(searched[ends], freq_psc.conformal(panel)[ends], atol=2e-3)


@pytest.mark.parametrize(("simplex", "count"), [(False, 400), (True, 60)])
@pytest.mark.slow(ci=6)
def test_coverage_of_the_average(simplex, count):
    panels = (factor_panel(seed, n_pre=35, n_post=5) for seed in range(count))
    assert_rate(
        [2 in freq_psc.conformal_average(one, simplex=simplex) for one in panels], 0.9, 0.93
    )


def test_counts_keep_the_untreated_outcome_in_range():
    drawn = simulate("poisson", n_pre=150, n_post=1, seed=1)
    row = freq_psc.conformal(drawn.panel, bridge="exp").iloc[0]
    assert row["lower"] < row["estimate"] < row["upper"] <= drawn.panel.y[-1]


def test_too_short_a_pre_period_says_so():
    with pytest.warns(ShortPanelWarning, match="it needs 19"):
        row = freq_psc.conformal(factor_panel(n_pre=12, n_post=1), 0.95).iloc[0]
    assert (row["lower"], row["upper"]) == (-np.inf, np.inf)


def test_simplex_weights_equal_a_general_optimisers(panel):
    panel = panel.replace(donors=["w1", "w2", "z1"])
    z, w, y = (part[:60] for part in (panel.Z, panel.W, panel.y))
    found = minimize(
        lambda a: np.sum((z.T @ (y - w @ a) / 60) ** 2), np.full(3, 1 / 3), bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda a: a.sum() - 1}, tol=1e-14,
    )  # fmt: skip
    fit = freq_psc.fit_simplex(panel)
    np.testing.assert_allclose(fit.weights, found.x, atol=1e-4)
    assert fit.interval(0.9)[0] < 2 < fit.interval(0.9)[1]
