"""Speed on the German panel, beside CausalPy and linearmodels.

python benchmarks/speed.py FOLDER --peer-python PYTHON, where FOLDER holds repgermany.dta, and
PYTHON is that of an environment with benchmarks/peers.txt installed.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from speed_worker import DONORS, START, TREATED
from timing import median_time, timed

import bayes_psc
import freq_psc


def samplers(table: pd.DataFrame, peer_python: str | None, repeats: int) -> pd.DataFrame:
    """Run each sampler in a process of its own, with empty compiler caches."""
    pythons = {"exact": sys.executable, "nuts": sys.executable}
    pythons |= {"CausalPy": peer_python} if peer_python else {}
    rows = {}
    for name, python in pythons.items():
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder) / "table.csv")
            caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
            done = subprocess.run(
                [python, Path(__file__).with_name("speed_worker.py"), name, path, str(repeats)],
                env=os.environ | caches, stdout=subprocess.PIPE, text=True, check=True,
            )  # fmt: skip
        rows[name] = json.loads(done.stdout.splitlines()[-1])
    found = pd.DataFrame(rows).T
    found["ESS/s"] = found["ESS"] / found["warm s"]
    return found.assign(ratio=found["ESS/s"] / found["ESS/s"].get("CausalPy", np.nan))


def against_linearmodels(panel: freq_psc.Panel) -> str:
    """Time the same 2SLS fit with HC errors, in alternating rounds in this process."""
    from linearmodels.iv import IV2SLS

    post = panel.post[:, None].astype(float)
    instruments = panel.Z * (1 - post)

    def theirs() -> float:
        return IV2SLS(panel.y, post, panel.W, instruments).fit(cov_type="robust").std_errors.iloc[0]

    def ours() -> float:
        return freq_psc.fit(panel, weighting="2sls", cov="hc").att_se

    np.testing.assert_allclose(ours(), theirs(), rtol=1e-4)
    slow, fast = 1000 * np.median(
        [[median_time(f, 20) for f in (theirs, ours)] for _ in range(10)], 0
    )
    return (
        f"freq_psc.fit {fast:.2f} ms, linearmodels {slow:.2f} ms: {slow / fast:.1f} times as fast"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peer-python", help="without it, CausalPy is left out")
    parser.add_argument("--repeats", type=int, default=5, help="warm fits of each sampler")
    given = parser.parse_args()
    warnings.simplefilter("ignore", freq_psc.PSCWarning)
    long = freq_psc.read_table(given.folder / "repgermany.dta")
    table = long.pivot(index="year", columns="country", values="gdp").rename(index=int)
    panel = freq_psc.Panel.from_wide(table, treated=TREATED, start=START, donors=DONORS)

    print(samplers(table, given.peer_python, given.repeats).round(3).to_string(), flush=True)
    if importlib.util.find_spec("linearmodels"):
        print(against_linearmodels(panel))
    else:
        print("linearmodels is not installed, so it is left out.")
    post = bayes_psc.fit(panel, sampler="exact", seed=1)
    for state in ("cold", "warm"):
        seconds, suite = timed(lambda: bayes_psc.sensitivity.suite(post, progressbar=False))
        print(f"Sensitivity suite, {state}: {seconds:.1f} s for {len(suite.results)} analyses")


if __name__ == "__main__":
    main()
