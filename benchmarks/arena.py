"""Score the posterior against SDID on real cases with no effect.

python benchmarks/arena.py FOLDER, where FOLDER holds cases.csv and its panels. Each case is one
call of bayes_psc.fit, so the pretended unit is never among its placebos' controls.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import cases
import matplotlib.pyplot as plt
import pandas as pd
from joblib import Parallel, delayed

import bayes_psc
import freq_psc

# The panel's donors, and the arguments of the fit. All are posteriors but "gmm".
FITS: dict[str, tuple[str, dict[str, Any]]] = {
    "all": ("all", {}),
    "auto": ("auto", {}),
    "gmm": ("auto", {}),
    "persistent": ("auto", {"noise": "persistent"}),
    "single_proxy": ("all", {"method": "single_proxy"}),
}
MARKS = (("x", "#8c8c8c"), ("o", "#0072b2"), ("^", "#d55e00"), ("s", "#009e73"), ("d", "#cc79a7"))


def run(case: cases.Case, kind: str, seed: int) -> dict[str, Any]:
    """Fit one case. `first` and `last` say whether those periods' 95% bands cover zero."""
    donors, options = FITS[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", freq_psc.PSCWarning)
        if kind == "gmm":
            return case.facts | cases.outcome(freq_psc.fit(case.panel(donors), **options))
        post = bayes_psc.fit(
            case.panel(donors), sampler="exact", seed=seed, progressbar=False, **options
        )
        band = post.effect_path(0.95)
    covered = (band["lower"] <= 0) & (band["upper"] >= 0)
    return case.facts | cases.outcome(post) | {"first": covered.iloc[0], "last": covered.iloc[-1]}


def draw(tables: dict[str, pd.DataFrame], path: Path) -> None:
    """Plot each panel's error, WIS and 95% coverage."""
    order = list(tables.values())[1].sort_values("error", ascending=False).index
    figure, axes = plt.subplots(1, 3, figsize=(9, 5.5), sharey=True, layout="constrained")
    views = {"error": "Error over SDID's", "WIS": "WIS over SDID's", "95%": "95% coverage"}
    for ax, (column, title) in zip(axes, views.items(), strict=True):
        styles = zip(tables.items(), MARKS, strict=False)
        for (name, table), (mark, colour) in list(styles)[column != "95%" :]:
            ax.plot(table.loc[order, column], order, mark, color=colour, label=name, alpha=0.85)
        ax.axvline(0.95 if column == "95%" else 1, color="black", linestyle=":")
        ax.set_title(title)
        ax.grid(axis="y", alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    cases.add_arguments(parser)
    parser.add_argument("--fits", nargs="+", choices=FITS, default=["all", "auto"])
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, help="a folder for each fit's rows, and a plot")
    given = parser.parse_args()
    chosen = list(cases.load_cases(given.folder, given.match, given.every))
    if not chosen:
        parser.error(f"no panel's name matches {given.match!r}")
    facts = pd.DataFrame([case.facts for case in chosen])
    tables = {"SDID": cases.by_panel(cases.as_sdid(facts))}
    for kind in given.fits:
        began = time.perf_counter()
        tasks = (delayed(run)(case, kind, seed) for seed, case in enumerate(chosen))
        rows = pd.DataFrame(Parallel(given.jobs)(tasks))
        if given.out:
            given.out.mkdir(parents=True, exist_ok=True)
            rows.to_csv(given.out / f"arena-{kind}.csv", index=False)
        tables[kind] = cases.by_panel(rows)
        print(f"\n{kind}: {len(rows)} cases in {time.perf_counter() - began:.0f} s\n")
        print(tables[kind].sort_values("error").round(3).to_string(), flush=True)
    pooled = pd.DataFrame({name: cases.overall(table) for name, table in tables.items()})
    print("\nOver all panels; error and WIS are relative to SDID's\n")
    print(pooled.T.round(3).to_string(na_rep=""))
    if given.out:
        draw(tables, given.out / "arena.png")


if __name__ == "__main__":
    main()
