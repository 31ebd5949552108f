"""How the time and memory of reading a table and building its panel grow with the units.

    python benchmarks/units.py [--units 2000 20000] [--fit]

Each case has a new process, which reads a CSV file of 15 periods. Time is CPU time, and memory is
the process's peak (which needs Linux). With --fit, `freq_psc.fit` counts too.
The exit status is 1 if either grows faster than the units, by more than timing noise (a fifth).
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from reading import peak

import freq_psc

KINDS = ("long", "wide", "across", "small counts", "subtotals", "copies and holes")


def table(kind: str, units: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    trend = 1 + 0.02 * rng.normal(size=(15, 1)).cumsum(axis=0)
    values = (rng.lognormal(6, 1, units) * (trend + 0.02 * rng.normal(size=(15, units)))).round(1)
    if kind == "small counts":
        values = rng.poisson(np.r_[20, rng.lognormal(0, 1.5, units - 1)], (15, units))
    elif kind == "subtotals":
        whole = units // 20 * 20
        values[:, 19:whole:20] = values[:, :whole].reshape(15, -1, 20)[:, :, :19].sum(axis=2)
    elif kind == "copies and holes":
        values[:, 2::4], values[:, 3::8], values[3, 5::8] = values[:, [1]], np.nan, np.nan
    names = pd.Index([f"u{k}" for k in range(units)], name="unit")
    wide = pd.DataFrame(values, pd.RangeIndex(2001, 2016, name="year"), names)
    if kind == "across":
        return wide.T.reset_index()
    return wide.stack().reset_index(name="y") if kind == "long" else wide.reset_index()


def measure(path: str, kind: str, fit: bool) -> None:
    warnings.simplefilter("ignore")
    roles = {"treated": "u0", "start": 2012, "donors": "all", "missing": "drop_units"}
    began, read = time.process_time(), freq_psc.read_table(path)
    if kind == "long":
        panel = freq_psc.Panel.from_long(read, unit="unit", time="year", outcome="y", **roles)
    else:
        layout = {"unit": "unit"} if kind == "across" else {"time": "year"}
        panel = freq_psc.Panel.from_wide(read, **layout, **roles)
    if fit:
        freq_psc.fit(panel).interval()
    print(json.dumps([time.process_time() - began, peak()]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--units", type=int, nargs=2, default=[2_000, 20_000])
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    parser.add_argument("--fit", action="store_true")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        measure(*given.measure, given.fit)
        return 0
    few, many = given.units
    print(f"| table | {few:,}: s | {many:,}: s | ratio | {few:,}: MiB | {many:,}: MiB | ratio |")
    print("|---" * 7 + "|")
    missed = False
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for kind in given.kinds:
            costs = []
            for units in given.units:
                table(kind, units).to_csv(path, index=False)
                call = [sys.executable, __file__, "--measure", path, kind, *["--fit"] * given.fit]
                costs.append(json.loads(subprocess.check_output(call)))
            (fast, small), (slow, large) = costs
            missed |= max(slow / fast, large / small) > 1.2 * many / few
            print(
                f"| {kind} | {fast:.2f} | {slow:.2f} | {slow / fast:.1f} | {small:.0f} | "
                f"{large:.0f} | {large / small:.1f} |",
                flush=True,
            )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
