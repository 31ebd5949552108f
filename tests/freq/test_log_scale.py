"""`scale="log"`: a fit on logs that answers in the outcome's units."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_rate, covers, exact, market_frame, market_panel

import bayes_psc
import freq_psc
from freq_psc import PanelError


def logged(frame, **options):
    return market_panel(frame, scale="log", **options)


@pytest.mark.parametrize("donors", ["all", ["m1", "m2"]])
def test_the_effect_is_in_the_outcomes_units_and_relative_is_the_lift(donors):
    untreated = market_frame(lift=0).loc[30:, "m0"].mean()
    post = exact(logged(market_frame(lift=0.5), donors=donors))
    table = post.effects()
    assert table.loc["relative", "mean"] == pytest.approx(0.5, abs=0.06)
    assert post.att == pytest.approx(0.5 * untreated, rel=0.1)
    assert covers(post, 0.5 * untreated, 0.99)


def test_named_donors_have_the_weights_of_a_fit_to_the_logs():
    frame, donors = market_frame(), ["m1", "m2"]
    centred = np.log(frame) - np.log(frame.loc[:29]).mean()
    by_hand = freq_psc.fit(market_panel(centred, donors=donors), intercept=True)
    np.testing.assert_allclose(freq_psc.fit(logged(frame, donors=donors)).weights, by_hand.weights)


def test_intervals_cover_a_known_lift():
    hits = []
    for seed in range(30):
        truth = 0.2 * market_frame(seed, lift=0).loc[30:, "m0"].mean()
        hits.append(covers(freq_psc.fit(logged(market_frame(seed, lift=0.2))), truth))
    assert_rate(hits, 0.95)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_the_units_of_measure_do_not_matter(seed, factor):
    frame = market_frame(seed)
    units = np.append(factor, np.random.default_rng(seed).lognormal(0, 2, 15))
    one, other = (freq_psc.fit(logged(f)) for f in (frame, frame * units))
    assert other.att == pytest.approx(factor * one.att, rel=1e-5)
    assert other.att_se == pytest.approx(factor * one.att_se, rel=1e-4)


def test_the_treated_units_post_periods_do_not_move_the_width():
    small, large = (freq_psc.fit(logged(market_frame(lift=lift))) for lift in (0, 3))
    assert small.att_se == pytest.approx(large.att_se)


@pytest.mark.parametrize(("unit", "value"), [("m0", 0), ("m4", 0), ("m4", -3)])
def test_a_value_with_no_logarithm_is_named_with_a_remedy(unit, value):
    frame = market_frame()
    frame.loc[12, unit] = value
    with pytest.raises(PanelError, match=rf"above zero.*{unit}.* 12 .*missing=\"keep\""):
        logged(frame)


def test_a_method_with_no_log_form_is_refused():
    with pytest.raises(PanelError, match=r"log.*moments"):
        freq_psc.fit(logged(market_frame(), donors=["m1", "m2"]), moments="joint")


def test_a_groups_lift_is_that_of_its_total():
    frame, untreated = market_frame(), market_frame(lift=0)
    fit = freq_psc.fit(logged(frame, treated=["m0", "m1"], combine="sum"))
    assert covers(fit, (frame - untreated).loc[30:, "m0"].mean(), 0.99)


def test_a_saved_fit_opens_on_the_same_scale(tmp_path):
    post = exact(logged(market_frame()), draws=200)
    post.save(tmp_path / "fit.nc")
    again = bayes_psc.load(tmp_path / "fit.nc")
    assert again.panel.scale == "log"
    pd.testing.assert_frame_equal(again.effects(), post.effects())
    assert again.gmm.att == pytest.approx(post.gmm.att)
