"""Error and coverage on the real panels with empty cells, and on the log scale.

    python benchmarks/holes.py FOLDER

"holes" empties 8% of the cells, and has a fifth of the controls begin halfway through the pre
periods. "drop_late" has the same cells, and leaves those controls out. "log" takes the cases whose
values are all positive. Each error is a ratio to that of the whole panel, fitted in levels.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from cases import Case, add_arguments, by_panel, load_cases, outcome, overall

import freq_psc

EMPTY, LATE = 0.08, 0.2


def with_holes(case: Case, rng: np.random.Generator) -> tuple[Case, list[str]]:
    """Return the case with its empty cells, and the controls that begin late."""
    table = case.table.mask(rng.uniform(size=case.table.shape) < EMPTY)
    controls = table.columns.drop(case.facts["treated"])
    late = list(rng.choice(controls, round(LATE * len(controls)), replace=False))
    table.loc[: case.facts["n_pre"] // 2 - 1, late] = np.nan
    return Case(table, case.facts), late


def fit_all(case: Case, rng: np.random.Generator, wanted: list[str]) -> dict[str, dict]:
    holed, late = with_holes(case, rng)
    panels = {
        "whole": case.panel,
        "holes": lambda: holed.panel(missing="keep"),
        "drop_late": lambda: holed.panel(missing="keep", exclude=late),
        "log": lambda: case.panel(scale="log"),
    }
    rows = {}
    for name in ("whole", *wanted):
        try:
            rows[name] = case.facts | outcome(freq_psc.fit(panels[name]()))
        except freq_psc.PanelError:
            continue
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--fits", nargs="+", default=["holes", "drop_late", "log"])
    given = parser.parse_args()
    rng = np.random.default_rng(0)
    cases = load_cases(given.folder, given.match, given.every)
    results = [fit_all(case, rng, given.fits) for case in cases]
    table = {}
    for name in given.fits:
        done = [rows for rows in results if name in rows]
        own, whole = (by_panel(pd.DataFrame([r[key] for r in done])) for key in (name, "whole"))
        own[["error", "WIS"]] /= whole[["error", "WIS"]]
        table[name] = {"cases": len(done), **overall(own), "worst error": own["error"].max()}
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", freq_psc.PSCWarning)
    main()
