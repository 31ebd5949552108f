"""Time one sampler on a wide table, in a fresh process. speed.py runs this, and reads its JSON."""

import json
import statistics
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from timing import timed

TREATED, START = "West Germany", 1991
DONORS = ["Austria", "Japan", "Netherlands", "Switzerland", "USA"]


def ours(sampler: str, table: pd.DataFrame, seed: int) -> Callable[[], Any]:
    import bayes_psc
    import freq_psc

    panel = freq_psc.Panel.from_wide(table, treated=TREATED, start=START, donors=DONORS)
    post = bayes_psc.fit(panel, sampler=sampler, seed=seed, progressbar=False)
    return lambda: post.idata["posterior"]["att"].values


def causalpy(table: pd.DataFrame, seed: int) -> Callable[[], Any]:
    import causalpy as cp

    options = {"nuts_sampler": "nutpie", "draws": 1000, "chains": 4, "progressbar": False}
    model = cp.pymc_models.WeightedSumFitter(sample_kwargs=options | {"random_seed": seed})
    result = cp.SyntheticControl(
        table, START, control_units=DONORS, treated_units=[TREATED], model=model
    )
    return lambda: result.post_impact.mean("obs_ind").squeeze().transpose("chain", "draw").values


def main(name: str, path: str, repeats: str) -> None:
    warnings.simplefilter("ignore")
    fit = causalpy if name == "CausalPy" else partial(ours, name)
    table = pd.read_csv(path, index_col=0).astype(float)
    cold, *warm = [timed(partial(fit, table, seed)) for seed in range(1, int(repeats) + 2)]

    import arviz

    found = {
        "cold s": cold[0],
        "warm s": statistics.median(seconds for seconds, _ in warm),
        "ESS": statistics.median(float(arviz.ess(draws())) for _, draws in warm),
    }
    print("\n" + json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
