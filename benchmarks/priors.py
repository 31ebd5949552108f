"""Measure what priors do to the interval, and how well their conflicts with the data are found.

python benchmarks/priors.py FOLDER --parts weights right trends conflict. FOLDER holds the real
cases with no effect of cases.py. The part "nuts" has the priors that the exact sampler cannot take.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cases
import numpy as np
import pandas as pd

import bayes_psc
import freq_psc
from bayes_psc import Dirichlet, Horseshoe, Normal, Posterior, Priors, SumToOne

EXACT = {"sampler": "exact", "draws": 2000, "chains": 1, "seed": 1, "progressbar": False}
NUTS = {"sampler": "nuts", "draws": 400, "tune": 400, "chains": 2}
Rows = Iterator[dict[str, Any]]
WeightPriors = Callable[[freq_psc.Panel], dict[str, Any]]


def normal_priors(panel: freq_psc.Panel) -> dict[str, Any]:
    """The last two name donors: for no reason, and for their good fit before the start."""
    donors, n = panel.donors, len(panel.donors)
    y, W = panel.y[: panel.n_pre], panel.W[: panel.n_pre]
    closest = [donors[j] for j in np.argsort(np.std(W - y[:, None], axis=0))[:2]]
    return {
        "SumToOne(1)": SumToOne(1),
        "SumToOne(0.1)": SumToOne(0.1),
        "SumToOne(0.01)": SumToOne(0.01),
        "Normal(1/n, 0.2)": Normal(1 / n, 0.2),
        "Normal(1/n, 0.05)": Normal(1 / n, 0.05),
        "Normal(1/n, 0.005)": Normal(1 / n, 0.005),
        "Normal(0, 1)": Normal(0, 1),
        "Normal(0, 0.1)": Normal(0, 0.1),
        "Normal(0, 0.01)": Normal(0, 0.01),
        "two arbitrary donors": Normal(dict.fromkeys(donors[:2], 0.5), 0.01),
        "the two closest donors": Normal(dict.fromkeys(closest, 0.5), 0.01),
    }


def other_priors(panel: freq_psc.Panel) -> dict[str, Any]:
    import pymc as pm

    return {
        "Dirichlet(1)": Dirichlet(1),
        "Dirichlet(10)": Dirichlet(10),
        "Horseshoe()": Horseshoe(),
        "Laplace(0, 0.05)": pm.Laplace.dist(0, 0.05),
        "Normal(0, HalfNormal(0.1))": pm.Normal.dist(0, pm.HalfNormal.dist(0.1)),
    }


def weight_rows(case: cases.Case, donors: str, priors_for: WeightPriors, options: dict) -> Rows:
    default = bayes_psc.fit(case.panel(donors), **EXACT)
    yield case.facts | cases.outcome(default) | {"prior": "default", "width": 1.0, "warns": False}
    for name, prior in priors_for(default.panel).items():
        post = default.refit(priors=Priors(weights=prior), progressbar=False, **options)
        row = {"prior": name, "width": width(post) / width(default)}
        yield case.facts | cases.outcome(post) | row | {"warns": post.prior_check().conflict}


def weights_table(rows: pd.DataFrame) -> pd.DataFrame:
    """Errors and interval scores are relative to SDID's, and widths to the default's."""
    misses = (rows["lower 0.95"] > 0) | (rows["upper 0.95"] < 0)
    by_prior = rows.assign(silent_miss=misses & ~rows["warns"]).groupby("prior", sort=False)
    table = pd.DataFrame({name: cases.overall(cases.by_panel(part)) for name, part in by_prior}).T
    return table.assign(width=by_prior["width"].median())


def width(post: Posterior) -> float:
    return float(np.diff(post.interval(0.95))[0])


def right_prior_panel(seed: int) -> freq_psc.Panel:
    """Twenty random walks, and a treated unit that is the mean of the first two plus noise."""
    rng = np.random.default_rng(seed)
    controls = 100 + np.cumsum(rng.normal(0, 2, (16, 20)), axis=0)
    table = pd.DataFrame(controls).add_prefix("c")
    table["y"] = controls[:, :2].mean(axis=1) + rng.standard_normal(16)
    return freq_psc.Panel.from_wide(table, treated="y", start=8, donors="all")


def right_prior_rows(seed: int) -> Rows:
    default = bayes_psc.fit(right_prior_panel(seed), **EXACT)
    posts = {"default": default}
    for name, donors in {
        "right": ["c0", "c1"],
        "half": ["c0", "c2"],
        "wrong": ["c2", "c3"],
    }.items():
        prior = Normal(dict.fromkeys(donors, 0.5), 0.01)
        posts[name] = default.refit(priors=Priors(weights=prior), progressbar=False)
    for name, post in posts.items():
        low, high = post.interval(0.95)
        scores = {"error": abs(post.att), "width": high - low, "95%": low <= 0 <= high}
        yield {"prior": name, "warns": post.prior_check().conflict} | scores


def right_prior_table(rows: pd.DataFrame) -> pd.DataFrame:
    table = rows.groupby("prior", sort=False).mean()
    table[["error", "width"]] /= table.loc["default", ["error", "width"]]
    return table


def trend_rows(case: cases.Case, donors: str) -> Rows:
    """Give each trend one prior, as wide as the data's interval and off its centre by half."""
    default = bayes_psc.fit(case.panel(donors), **EXACT)
    half = width(default) / 2
    priors = Priors(att=Normal(default.att + half / 2, half / 2))
    tables = {
        trend: default.refit(priors=priors, trend=trend, progressbar=False).prior_check().table
        for trend in ("constant", "auto", "free")
    }
    for trend in ("constant", "free"):
        change = (tables[trend] - tables["auto"]).abs()[["mean", "lower", "upper"]].max(axis=1)
        widths = tables["auto"]["upper"] - tables["auto"]["lower"]
        yield {"trend": trend} | (change / widths)[["prior", "posterior"]].to_dict()


def conflict_rows(case: cases.Case, donors: str) -> Rows:
    """A tight prior has a tenth of the data's half-width as its standard deviation."""
    default = bayes_psc.fit(case.panel(donors), **EXACT)
    half = width(default) / 2
    centres = {
        "three half-widths above": default.att + 3 * half,
        "three half-widths below": default.att - 3 * half,
        "at the estimate": default.att,
        "at the truth": 0.0,
    }
    for name, centre in centres.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            default.refit(priors=Priors(att=Normal(centre, half / 10)), progressbar=False)
        yield {"prior": name, "warns": any("prior" in str(one.message) for one in caught)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    cases.add_arguments(parser)
    usual = ["weights", "right", "trends", "conflict"]
    parser.add_argument("--parts", nargs="+", choices=[*usual, "nuts"], default=usual)
    parser.add_argument("--donors", choices=["all", "auto"], default="all")
    parser.add_argument("--replications", type=int, default=400, help='of the part "right"')
    given = parser.parse_args()
    real, donors = list(cases.load_cases(given.folder, given.match, given.every)), given.donors
    parts = {
        "weights": (real, lambda c: weight_rows(c, donors, normal_priors, {}), weights_table),
        "nuts": (real, lambda c: weight_rows(c, donors, other_priors, NUTS), weights_table),
        "right": (range(given.replications), right_prior_rows, right_prior_table),
        "trends": (
            real,
            lambda c: trend_rows(c, donors),
            lambda rows: rows.groupby("trend").quantile([0.5, 0.95, 1]),
        ),
        "conflict": (
            real,
            lambda c: conflict_rows(c, donors),
            lambda rows: rows.groupby("prior", sort=False).mean(),
        ),
    }
    warnings.simplefilter("ignore", freq_psc.PSCWarning)
    for name in given.parts:
        inputs, rows_of, table_of = parts[name]
        rows = pd.DataFrame([row for one in inputs for row in rows_of(one)])
        print(f"\n{name}: {len(inputs)} cases\n\n{table_of(rows).round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
