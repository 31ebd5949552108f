"""The paper's simulations: its coverage table and bias figure, and its further studies.

python examples/paper_simulations.py. Every fit uses joint moments, as the paper's table did.
The replications run through joblib, so inside joblib.parallel_config `run` can use Dask.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import freq_psc

LENGTHS, CONTROLS = (50, 100, 200), (2, 10, 20)
PUBLISHED = {  # coverage in percent, by number of controls and then by length
    ("no covariate", "OLS"): [75.7, 66.5, 53.7, 84.6, 78.8, 75.0, 88.5, 86.4, 84.0],
    ("no covariate", "PI"): [94.8, 95.7, 95.8, 96.2, 95.7, 94.6, 97.4, 95.2, 95.7],
    ("covariate", "OLS"): [65.2, 52.2, 33.6, 79.6, 74.2, 66.7, 87.4, 83.6, 78.8],
    ("covariate", "PI"): [93.3, 94.8, 95.1, 95.6, 95.7, 96.1, 98.8, 96.7, 96.2],
}
BATCH = 100
KEYS = ["study", "method", "controls", "T0"]
Outcomes = dict[str, tuple[float, bool]]  # by method: the error, and whether the interval covers
joint = partial(freq_psc.fit, moments="joint", cov="hc")


def judged(result: Any, truth: float) -> tuple[float, bool]:
    low, high = result.interval(0.95)
    return result.att - truth, low <= truth <= high


def main_design(covariates: bool, **size: Any) -> Outcomes:
    drawn = freq_psc.simulate(covariates=covariates, **size)
    fits = {"PI": joint(drawn.panel), "OLS": freq_psc.baseline(drawn.panel, "ols")}
    if covariates:
        fits["PI, unadjusted"] = joint(drawn.panel.replace(covariates=()))
    return {name: judged(result, drawn.att) for name, result in fits.items()}


def autocorrelated(**size: Any) -> Outcomes:
    drawn = freq_psc.simulate(ar=0.1, **size)
    return {"PI, HAC(10)": judged(joint(drawn.panel, cov="hac", lags=10), drawn.att)}


def trend_terms(design: str, **size: Any) -> Outcomes:
    drawn = freq_psc.simulate(design, **size)
    try:
        gmm = joint(drawn.panel, **drawn.options)
    except freq_psc.PanelError:  # short series of small counts may have no solution
        return {"PI, constant": (np.nan, False)}
    terms = zip(gmm.trend.items(), gmm.trend_se, drawn.trend, strict=True)
    return {
        f"PI, {name}": (value - truth, abs(value - truth) <= 1.96 * se)
        for (name, value), se, truth in terms
    }


def one_period(**size: Any) -> Outcomes:
    drawn = freq_psc.simulate(n_post=1, **size)
    row = freq_psc.conformal(drawn.panel, level=0.9).iloc[0]
    inside = any(low <= drawn.att <= high for low, high in row["pieces"])
    return {"conformal, 90%": (row["estimate"] - drawn.att, inside)}


STUDIES: dict[str, tuple[Callable[..., Outcomes], tuple[int, ...]]] = {
    "no covariate": (partial(main_design, False), CONTROLS),
    "covariate": (partial(main_design, True), CONTROLS),
    "AR(1)": (autocorrelated, (2,)),
    "linear trend": (partial(trend_terms, "trend"), (2,)),
    "Poisson": (partial(trend_terms, "poisson"), (2,)),
    "one post period": (one_period, (2,)),
}


def batch(study: str, controls: int, length: int, seeds: range) -> list[tuple[Any, ...]]:
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", freq_psc.PSCWarning)
        for seed in seeds:
            size = {"n_pre": length, "factors": controls // 2}
            found = STUDIES[study][0](seed=[seed, controls, length, *study.encode()], **size)
            rows += [(study, method, controls, length, *one) for method, one in found.items()]
    return rows


def run(replications: int, n_jobs: int | None = None) -> pd.DataFrame:
    """Return each cell's coverage and errors. A fit that is refused counts as a miss."""
    batches = Parallel(n_jobs)(
        delayed(batch)(study, controls, length, range(replications)[first : first + BATCH])
        for study, (_, sizes) in STUDIES.items()
        for controls, length, first in product(sizes, LENGTHS, range(0, replications, BATCH))
    )
    rows = pd.DataFrame([row for rows in batches for row in rows], columns=[*KEYS, "error", "hit"])
    cells = rows.groupby(KEYS, sort=False)
    published = {
        (*column, *cell): value
        for column, values in PUBLISHED.items()
        for cell, value in zip(product(CONTROLS, LENGTHS), values, strict=True)
    }
    table = (100 * cells["hit"].mean()).to_frame("coverage")
    table["paper"] = [published.get(cell, np.nan) for cell in table.index]
    return table.assign(
        difference=table["coverage"] - table["paper"],
        bias=cells["error"].mean(),
        median=cells["error"].median(),
        low=cells["error"].quantile(0.025),
        high=cells["error"].quantile(0.975),
        failed=cells.size() - cells["error"].count(),
    ).sort_index()


def draw(table: pd.DataFrame, path: Path) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(10, 6), sharex=True, layout="constrained")
    styles = {"OLS": ("#d55e00", "s"), "PI": ("#0072b2", "o"), "PI, unadjusted": ("#009e73", "^")}
    for ax, (study, controls) in zip(
        axes.flat, product(("no covariate", "covariate"), CONTROLS), strict=True
    ):
        cells = table.loc[study].xs(controls, level="controls")
        for k, method in enumerate(cells.index.unique("method")):
            rows, x, (colour, mark) = (
                cells.loc[method],
                np.arange(3) + 0.18 * (k - 1),
                styles[method],
            )
            ax.vlines(x, rows["low"], rows["high"], color=colour)
            ax.plot(x, rows["bias"], mark, color=colour, label=method)
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set(title=f"{controls} controls, {study}", xticks=range(3), xticklabels=LENGTHS)
    figure.supxlabel("Pre periods, and as many post periods")
    figure.supylabel("Bias, with the central 95% of errors")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="for the table and figure"
    )
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    found = run(given.replications, given.jobs)
    print(found.round(2).to_string(na_rep=""))
    largest = found["difference"].abs().groupby("method").max().dropna()
    print(f"\nLargest difference from the paper, in points\n{largest.round(1).to_string()}")
    found.to_csv(given.out / "paper_simulations.csv")
    draw(found, given.out / "paper_bias.png")
