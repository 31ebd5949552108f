"""Of many controls the closest serve, and results still list them all."""

import numpy as np
import pytest
from support import market_frame, market_panel

import freq_psc


@pytest.fixture(scope="module", params=[{}, {"scale": "log"}], ids=str)
def fits(request):
    """A fit with 300 controls, and one with just those that it gave a weight."""
    frame = market_frame(markets=301)
    wide = freq_psc.fit(market_panel(frame, **request.param))
    serving = wide.weights.index[wide.weights != 0]
    return wide, freq_psc.fit(market_panel(frame[["m0", *serving]], **request.param))


def test_the_controls_that_do_not_serve_change_nothing(fits):
    wide, narrow = fits
    assert len(narrow.weights) == 120
    assert wide.interval() == pytest.approx(narrow.interval())
    np.testing.assert_allclose(wide.weights[narrow.weights.index], narrow.weights)
    names = narrow.params.index
    np.testing.assert_allclose(wide.vcov.loc[names, names], narrow.vcov, rtol=1e-6, atol=1e-12)


def test_results_have_a_row_for_every_control(fits):
    wide = fits[0]
    assert list(wide.weights.index) == list(wide.weights_se.index) == list(wide.panel.donors)
    assert len(wide.panel.donors) == 300
    assert list(wide.summary().to_frame().index) == ["att", *wide.vcov.index]
    assert "The other 180 get no weight" in " ".join(wide.notes)
