"""Coverage, width, interval score and power of GMM's intervals and the default posterior's.

python benchmarks/calibration.py FOLDER, where FOLDER holds placebo_cases.csv and its panels.
The part "paper" is the paper's design with the default two-stage moments, and "joint" is the same
panels with the joint moments of its coverage table.
"""

import argparse
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from designs import Persistent, placebo_panels
from scoring import LEVELS, METHODS, collect, pooled, relative_to_hc, scores, three_ways

import freq_psc

BASE = Persistent()
PERSISTENT = {
    **{f"AR {ar}": replace(BASE, ar=ar) for ar in (0, 0.5, 0.8, 0.95)},
    **{
        f"AR {ar}, T0 {n_pre}, T1 {n_post}": Persistent(n_pre, n_post, ar)
        for n_pre, n_post in ((15, 1), (15, 10), (30, 3), (100, 50))
        for ar in (0, 0.8)
    },
    "AR 0.95, T0 15, T1 10": Persistent(15, 10, 0.95),
    **{
        f"AR {ar}, {name}": replace(BASE, ar=ar, **change)
        for name, change in {
            "heavy tails": {"heavy_tails": True},
            "growing noise": {"growing": True},
            "weak proxies": {"proxy_strength": 0.1},
            "60 proxies": {"n_proxies": 60},
        }.items()
        for ar in (0, 0.8)
    },
}
POWER = {
    f"AR {ar}, {effect} of {size}": replace(BASE, ar=ar, effect=effect, size=size)
    for (ar, size), effect in product(((0, 2), (0.8, 4)), ("step", "ramp"))
}
PAPER = {
    f"T0 {n_pre}, {2 * factors} controls{', covariates' * covariates}": {
        "n_pre": n_pre, "factors": factors, "covariates": covariates
    }
    for covariates, n_pre, factors in product((False, True), (50, 100, 200), (1, 5, 10))
}  # fmt: skip
TITLES = {
    "placebo": "Real placebos",
    "paper": "The paper's design",
    "persistent": "Persistent designs",
}
Rows = list[dict[str, Any]]


def _named(cell: str, rows: Rows) -> Rows:
    return [{"cell": cell} | row for row in rows]


def _placebo(cell: str, panel: freq_psc.Panel, seed: int) -> Rows:
    return _named(cell, three_ways(panel, 0.0, seed))


def _simulated(cell: str, design: Persistent | dict[str, Any], seed: int, moments: str) -> Rows:
    rng = np.random.default_rng([seed, *cell.encode()])
    if isinstance(design, Persistent):
        return _named(cell, three_ways(design.panel(rng), design.size, seed))
    drawn = freq_psc.simulate(seed=rng, **design)
    return _named(cell, three_ways(drawn.panel, drawn.att, seed, moments=moments))


def _tasks(part: str, folder: Path, replications: int, match: str) -> Iterator[partial[Rows]]:
    if part == "placebo":
        for seed, (name, panel) in enumerate(placebo_panels(folder)):
            yield partial(_placebo, name, panel, seed)
        return
    designs = {"persistent": PERSISTENT, "power": POWER}.get(part, PAPER)
    for (cell, design), seed in product(designs.items(), range(replications)):
        if re.search(match, cell):
            yield partial(
                _simulated, cell, design, seed, "joint" if part == "joint" else "two_stage"
            )


def draw(tables: dict[str, pd.DataFrame], path: Path) -> None:
    """Plot each part's coverage against the stated level: a dot a cell, and a line for all."""
    figure, axes = plt.subplots(
        1, len(tables), figsize=(3.4 * len(tables), 3.5), sharey=True, squeeze=False,
        layout="constrained",
    )  # fmt: skip
    columns, stated = [f"{level:.0%}" for level in LEVELS], 100 * np.array(LEVELS)
    for ax, (part, table) in zip(axes[0], tables.items(), strict=True):
        ax.plot([45, 100], [45, 100], ":", color="black", label="Stated")
        styles = zip(METHODS, ("#d55e00", "#8c8c8c", "#0072b2"), "s^o", (-1.5, 0, 1.5), strict=True)
        for method, colour, mark, shift in styles:
            cells = 100 * table.xs(method, level="method")[columns].T
            ax.plot(stated + shift, cells, ".", color=colour, alpha=0.35, markersize=4)
            overall = 100 * pooled(table).loc[method, columns]
            ax.plot(stated + shift, overall, marker=mark, color=colour, label=method)
        ax.set(title=TITLES[part], xlabel="Stated level, %")
        ax.set(xticks=stated, ylim=(0, 102))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0, 0].set_ylabel("Coverage, %")
    axes[0, -1].legend(frameon=False, fontsize="small", loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parts = ("placebo", "paper", "joint", "persistent", "power")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--match", default="", help="a pattern for the simulated cells' names")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for tables and the plot")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    tables = {}
    for part in given.parts:
        rows = collect(_tasks(part, given.folder, given.replications, given.match), given.jobs)
        tables[part] = table = relative_to_hc(scores(rows, ["cell", "method"]))
        table.to_csv(given.out / f"calibration-{part}.csv")
        print(f"\n{part}; width and score are relative to HC\n")
        print(
            table.round(3).to_string(), pooled(table).round(3).to_string(), sep="\n\n", flush=True
        )
    if covered := {part: table for part, table in tables.items() if part in TITLES}:
        draw(covered, given.out / "calibration.png")


if __name__ == "__main__":
    main()
