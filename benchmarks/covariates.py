"""What covariates earn with donors="all", and whether the check that one moved can be trusted.

python benchmarks/covariates.py FOLDER, where FOLDER holds cases.csv (panel, n_pre, n_post, treated)
and a long table for each panel: period, unit, the outcome, and then its covariates. No unit was
treated, so the true effect is zero.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import freq_psc

SHIFT = 2  # the injected move, in half-widths of the covariate's own 95% interval


def fit(table: pd.DataFrame, case: dict, outcome: str, covariates: list[str]) -> freq_psc.GMMResult:
    roles = {"treated": case["treated"], "start": case["n_pre"], "covariates": covariates}
    panel = freq_psc.Panel.from_long(
        table, unit="unit", time="period", outcome=outcome, donors="all", **roles
    )
    return freq_psc.fit(panel)


def moved(result: freq_psc.GMMResult) -> bool:
    return any(flag.code == "covariate_moved" for flag in result.diagnostics().flags)


def run(table: pd.DataFrame, case: dict, check: bool) -> dict:
    """Fit one case with and without covariates, and perhaps with the first of them moved."""
    table = table[table["period"] < case["n_pre"] + case["n_post"]]
    outcome, *names = table.columns[2:]
    plain, adjusted = fit(table, case, outcome, []), fit(table, case, outcome, names)
    scale = np.abs(np.diff(plain.panel.y[: case["n_pre"]])).mean()
    row = {"panel": case["panel"], "n_pre": case["n_pre"]}
    for suffix, result in ((" without", plain), ("", adjusted)):
        low, high = result.interval()
        row |= {f"error{suffix}": abs(result.att) / scale, f"width{suffix}": (high - low) / scale}
        row[f"95%{suffix}"] = low <= 0 <= high
    if check:
        low, high = fit(table, case, names[0], []).interval()
        treated = (table["unit"] == case["treated"]) & (table["period"] >= case["n_pre"])
        shifted = table.assign(**{names[0]: table[names[0]] + treated * SHIFT * (high - low) / 2})
        row["false alarms"] = moved(adjusted)
        row["caught"] = moved(fit(shifted, case, outcome, names))
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = os.environ.get("PSC_COVARIATES")
    parser.add_argument("folder", type=Path, nargs="?" if known else None, default=known)
    parser.add_argument("--every", type=int, default=1, help="take each n-th case")
    parser.add_argument("--check", action="store_true", help="also score the check")
    given = parser.parse_args()
    warnings.simplefilter("ignore", freq_psc.PSCWarning)
    chosen = pd.read_csv(given.folder / "cases.csv", dtype={"treated": str}).iloc[:: given.every]
    rows = []
    for name, some in chosen.groupby("panel"):
        table = pd.read_csv(given.folder / f"{name}.csv", dtype={"unit": str})
        rows += [run(table, case, given.check) for case in some.to_dict("records")]
    windows = pd.DataFrame(rows).groupby(["panel", "n_pre"]).mean()
    ratios = ["error", "width"]
    for name in ratios:
        windows[name] = np.log(windows[name] / windows.pop(f"{name} without"))
    panels = windows.groupby("panel").mean()
    panels.loc["all"] = panels.mean()
    panels[ratios] = np.exp(panels[ratios])
    print(f"{len(rows)} cases. Error and width are relative to the fit without covariates.\n")
    print(panels.round(3).to_string())


if __name__ == "__main__":
    main()
