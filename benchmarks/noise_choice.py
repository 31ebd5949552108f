"""What each part of the persistent noise earns, and the choice among them by leaving one out.

python benchmarks/noise_choice.py FOLDER, where FOLDER holds placebo_cases.csv and its panels.
For each panel in turn, the candidate with the best pooled score on the other panels, among those
that cover at least 92% there, is judged on the panel that was left out.
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from designs import placebo_panels
from scoring import METHODS, collect, errors, pooled, posterior, relative_to_hc, scores

import freq_psc
from freq_psc._noise.noise_prior import DEFAULT_NOISE

ONE = ((1.0, 1.0),)
CHANGES: dict[str, dict[str, Any]] = {
    "default": {},
    "no larger shocks after the start": {"kappa": ONE},
    "no unseen drift": {"unseen": ONE},
    "neither": {"kappa": ONE, "unseen": ONE},
    "unseen drift of 3": {"unseen": ((1.0, 1.0), (3.0, 1.0))},
    "unseen drift of 15": {"unseen": ((1.0, 1.0), (15.0, 1.0))},
    "no lump on white noise": {"white": 0.0},
    "rho at most 0.94": {"rho": DEFAULT_NOISE.rho[:-3]},
    "pure AR(1)": {"share": ((0.99, 1.0),)},
    "noise learned at GMM's weights": {"ridge": None},
}
CANDIDATES = {name: {"noise": replace(DEFAULT_NOISE, **one)} for name, one in CHANGES.items()} | {
    "constant trend": {"noise": "persistent", "trend": "constant"},
    "identity weighting, all proxies": {"noise": "persistent", "weighting": "identity"},
}


def _case(cell: str, panel: freq_psc.Panel, seed: int) -> list[dict[str, Any]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", freq_psc.PSCWarning)
        fits = {METHODS[0]: freq_psc.fit(panel, cov="hc")}
        fits |= {name: posterior(panel, seed, **one) for name, one in CANDIDATES.items()}
    return [{"cell": cell, "method": name} | errors(one, 0.0) for name, one in fits.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    tasks = (partial(_case, *case, seed) for seed, case in enumerate(placebo_panels(given.folder)))
    table = relative_to_hc(scores(collect(tasks, given.jobs), ["cell", "method"]))
    overall = pooled(table).assign(worst=table["95%"].groupby("method").min())
    print(overall[["95%", "worst", "width", "score"]].round(3).to_string())

    choices = []
    for panel in table.index.unique("cell"):
        others = pooled(table.drop(panel, level="cell"))
        choices.append((panel, others["score"][others["95%"] >= 0.92].idxmin()))
    held_out = table.loc[choices]
    print(f"\nLeft out\n{held_out[['95%', 'width', 'score']].round(3).to_string()}")
    together = pd.concat({"chosen": held_out.droplevel("method")}, names=["method"])
    print(pooled(together)[["95%", "width", "score"]].round(3).to_string())


if __name__ == "__main__":
    main()
