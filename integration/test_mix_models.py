"""The geo guide's hand-off, against the real pymc-marketing and Meridian.

Neither is a dependency, so these are no part of the README's tests. Install pymc-marketing beside
this project. Meridian needs an older ArviZ, and so an environment of its own:

    PSC_MERIDIAN_PYTHON=meridian/bin/python python -m pytest integration
"""

import contextlib
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from record_release import run_samples

GUIDE = (Path(__file__).parents[1] / "docs/geo-experiments.md").read_text("utf-8")
SAVE_DRAWS = """
import numpy
from meridian import backend
numpy.save("prior.npy", priors.roi_m.sample(4000, seed=backend.RNGHandler(1).get_next_seed()))
"""
TRUTH = 2.5  # the guide's simulated return


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("guide")


@pytest.fixture(scope="module")
def guide(folder):
    """The guide's variables, up to the point where it needs another package."""
    with contextlib.chdir(folder):
        return run_samples(re.findall(r"```(python)\n(.*?)```", GUIDE, re.DOTALL))


def sample_for(package):
    """Return the guide's sample. It is fenced as py, which the manual's other tests pass over."""
    (code,) = [one for one in re.findall(r"```py\n(.*?)```", GUIDE, re.DOTALL) if package in one]
    return code


def curve_return(mmm, row):
    """Return draws of the fitted curve's slope between the row's two spends, unscaled."""
    posterior, national = mmm.idata["posterior"], mmm.X
    beta, lam = (posterior[f"saturation_{name}"].values.ravel() for name in ("beta", "lam"))
    before, after = (
        mmm.y.max() * beta * np.tanh(lam * spend / national["search"].max() / 2)
        for spend in (row["x"], row["x"] + row["delta_x"])
    )
    return (after - before) / row["delta_x"]


def test_pymc_marketing_is_calibrated_to_the_true_return(guide):
    names = dict(guide)
    exec(sample_for("pymc_marketing"), names)
    slopes, returns = curve_return(names["mmm"], guide["lift_test"].iloc[0]), guide["returns"]
    sd = returns.table.at["iroas", "sd"]
    assert abs(slopes.mean() - TRUTH) < 3 * sd < 1.2
    assert slopes.std() < 1.2 * sd
    # The history alone gives a far steeper line, since spend follows demand.
    national = guide["national"]
    assert np.polyfit(national["search"], national["sales"], 1)[0] > 3 * TRUTH


def test_meridian_makes_a_prior_around_the_return(guide, folder):
    python = Path(os.environ["PSC_MERIDIAN_PYTHON"]).absolute()
    code = sample_for("meridian") + SAVE_DRAWS
    subprocess.run([python, "-c", code], cwd=folder, check=True, timeout=600)
    lower, upper = np.quantile(np.load(folder / "prior.npy"), [0.25, 0.75])
    assert lower < guide["returns"].iroas < upper < 2 * lower
