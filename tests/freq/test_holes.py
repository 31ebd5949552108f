"""Empty cells: `missing="keep"`, and the treated outcomes that no filling may invent."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_rate, covers, exact, market_frame, market_panel, to_long

import bayes_psc
import freq_psc
from freq_psc import DataWarning, PanelError
from freq_psc._panel.holes import with_expectations
from freq_psc._results.gmm_result import estimate_of


def holed(frame, seed=0, share=0.08):
    """Empty a share of the controls' cells, and let three controls begin late."""
    empty = np.random.default_rng(seed).uniform(size=frame.shape) < share
    empty[:, 0] = False
    empty[:15, -3:] = True
    return frame.mask(empty)


def test_a_whole_panel_is_fitted_as_without_the_option():
    frame = market_frame()
    kept = freq_psc.fit(market_panel(frame, missing="keep"))
    assert kept.att == freq_psc.fit(market_panel(frame)).att


def test_results_show_the_cells_that_exist_and_no_others():
    frame = holed(market_frame())
    fit = freq_psc.fit(market_panel(frame, missing="keep"))
    np.testing.assert_array_equal(fit.panel.W, frame[list(fit.panel.donors)])
    assert len(fit.panel.donors) == 15
    assert any("cells are empty" in note for note in fit.panel.notes)


def test_intervals_cover_and_error_stays_near_the_whole_panels():
    hits, errors = [], []
    for seed in range(25):
        frame = market_frame(seed, lift=0)
        fits = [freq_psc.fit(market_panel(f, missing="keep")) for f in (holed(frame, seed), frame)]
        hits.append(covers(fits[0], 0))
        errors.append([fit.att / frame["m0"].mean() for fit in fits])
    assert_rate(hits, 0.95)
    with_holes, whole = np.sqrt(np.mean(np.square(errors), axis=0))
    assert with_holes < 1.3 * whole


def test_expectations_beat_carrying_forward():
    frame = np.log(market_frame())
    gaps = holed(frame)
    expected = with_expectations(gaps.to_numpy(), np.arange(len(frame)), 30)
    carried = gaps.ffill().bfill()
    assert np.std(expected - frame.to_numpy()) < 0.5 * np.std((carried - frame).to_numpy())


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.5, 3))
def test_the_treated_units_post_periods_move_neither_weights_nor_width(seed, factor):
    frame = holed(market_frame(seed), seed)
    moved = frame.copy()
    moved.loc[30:, "m0"] *= factor
    one, other = (freq_psc.fit(market_panel(f, missing="keep")) for f in (frame, moved))
    np.testing.assert_allclose(one.weights, other.weights, rtol=1e-9)
    assert one.att_se == pytest.approx(other.att_se)


@pytest.mark.parametrize("missing", ["keep", "locf"])
@pytest.mark.filterwarnings("ignore::freq_psc.DataWarning")
def test_the_effect_is_averaged_over_the_observed_post_periods(missing):
    frame = market_frame()
    frame.loc[35:, "m0"] = np.nan
    fit = freq_psc.fit(market_panel(frame, missing=missing))
    assert fit.att == pytest.approx(freq_psc.fit(market_panel(frame.loc[:34])).att)
    assert "5 observed post periods of 8" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("missing", ["locf", "zero"])
def test_no_filling_of_the_treated_units_post_periods_is_silent(missing):
    frame = market_frame()
    frame.loc[36, "m0"] = np.nan
    with pytest.warns(DataWarning, match="m0.*36"):
        market_panel(frame, missing=missing)


@pytest.mark.parametrize("missing", ["keep", "locf"])
def test_a_treated_unit_with_no_post_outcome_is_refused(missing):
    frame = market_frame()
    frame.loc[30:, "m0"] = np.nan
    with pytest.raises(PanelError, match="m0"):
        market_panel(frame, missing=missing)


def test_a_control_with_almost_no_history_is_left_out_by_name():
    frame = market_frame()
    frame.loc[:28, "m5"] = np.nan
    panel = market_panel(frame, missing="keep")
    assert "m5" not in panel.donors
    assert any("m5" in note for note in panel.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"donors": ["m1", "m2"]},
        {"donors": "auto"},
        {"treated": ["m0", "m1"], "combine": "sum"},
        {"skip": [(10, 13)]},
        {"scale": "log"},
        {"covariates": ["price"]},
    ],
    ids=str,
)
def test_other_options_give_nearly_the_whole_panels_answer(options):
    def fit(frame):
        table = to_long(frame)
        table["price"] = np.random.default_rng(0).normal(5, 1, len(table))
        table = table.dropna()
        roles = {"treated": "m0", "start": 30, "donors": "all", "missing": "keep"} | options
        panel = freq_psc.Panel.from_long(
            table, unit="unit", time="time", outcome="outcome", **roles
        )
        return exact(panel, draws=200)

    gaps, whole = fit(holed(market_frame())), fit(market_frame())
    assert covers(whole, gaps.att) and covers(gaps, whole.att)


def test_a_saved_fit_keeps_its_holes(tmp_path):
    frame = holed(market_frame())
    frame.loc[33, "m0"] = np.nan
    post = exact(market_panel(frame, missing="keep"), draws=200)
    post.save(tmp_path / "fit.nc")
    again = bayes_psc.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(again.panel.W, post.panel.W)
    assert np.isnan(again.panel.W).any()
    pd.testing.assert_frame_equal(again.effects(), post.effects())


def test_a_control_that_begins_late_serves_if_it_is_close_but_is_no_placebo():
    frame, rng = market_frame(), np.random.default_rng(0)
    frame["m15"] = market_frame(lift=0)["m0"] * rng.lognormal(0, 0.005, len(frame))
    frame["m14"] *= rng.lognormal(0, 0.05, len(frame))
    fit = freq_psc.fit(market_panel(holed(frame, share=0), missing="keep"))
    assert fit.weights["m15"] > 0.3 and fit.weights["m14"] == 0
    assert any("m14" in note and "others are closer" in note for note in fit.notes)
    assert set(estimate_of(fit).placebos.units) == set(fit.panel.donors) - {"m13", "m14", "m15"}
