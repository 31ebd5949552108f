"""Time one sampler on a wide table, in a fresh process. speed.py runs this, and reads its JSON."""

import json
import statistics
import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from timing import timed

TREATED, START = "West Germany", 1991
DONORS = ["Austria", "Japan", "Netherlands", "Switzerland", "USA"]
Draws = Callable[[], np.ndarray]  # the average effect's, shape (chains, draws)


FAMILIES = (
    "SumToOne", "Dirichlet", "Horseshoe", "RandomWalk", "Laplace", "hyperprior", "Student-t att",
)  # fmt: skip


def family_priors(family: str) -> object:
    """Only a PyMC distribution imports PyMC, and that counts toward its time."""
    import bayes_psc

    if hasattr(bayes_psc, family):
        block = "trend" if family == "RandomWalk" else "weights"
        return bayes_psc.Priors(**{block: getattr(bayes_psc, family)()})
    import pymc as pm

    if family == "Student-t att":
        return bayes_psc.Priors(att=pm.StudentT.dist(4, mu=0, sigma=2000))
    if family == "Laplace":
        return bayes_psc.Priors(pm.Laplace.dist(0, 1))
    return bayes_psc.Priors(pm.Normal.dist(0.2, pm.HalfNormal.dist(0.5)))


def ours(
    sampler: str, donors: str | list[str], table: pd.DataFrame, seed: int, family: str | None = None
) -> Draws:
    import bayes_psc
    import freq_psc

    panel = freq_psc.Panel.from_wide(table, treated=TREATED, start=START, donors=donors)
    priors = family and family_priors(family)
    post = bayes_psc.fit(panel, priors=priors, sampler=sampler, seed=seed, progressbar=False)
    return lambda: post.idata["posterior"]["att"].values


def causalpy(table: pd.DataFrame, seed: int) -> Draws:
    import causalpy as cp

    options = {"nuts_sampler": "nutpie", "draws": 1000, "chains": 4, "progressbar": False}
    model = cp.pymc_models.WeightedSumFitter(sample_kwargs=options | {"random_seed": seed})
    result = cp.SyntheticControl(
        table, START, control_units=DONORS, treated_units=[TREATED], model=model
    )
    return lambda: result.post_impact.mean("obs_ind").squeeze().transpose("chain", "draw").values


FITS = {
    "exact": partial(ours, "exact", DONORS),
    "exact, all": partial(ours, "exact", "all"),
    "nuts": partial(ours, "nuts", DONORS),
    "nuts, all": partial(ours, "nuts", "all"),
    **{name: partial(ours, "nuts", DONORS, family=name) for name in FAMILIES},
    **{f"{name}, all": partial(ours, "nuts", "all", family=name) for name in FAMILIES},
    "CausalPy": causalpy,
}


def main(name: str, path: str, repeats: str) -> None:
    warnings.simplefilter("ignore")
    table = pd.read_csv(path, index_col=0).astype(float)
    first, *warm = [timed(partial(FITS[name], table, seed)) for seed in range(1, int(repeats) + 2)]
    found = {"first s": first[0]}
    if warm:
        import arviz

        found["warm s"] = statistics.median(seconds for seconds, _ in warm)
        found["ESS"] = statistics.median(float(arviz.ess(draws())) for _, draws in warm)
    print("\n" + json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
