"""How time and memory grow with the periods, and time with the treated units and the workers.

python benchmarks/scaling.py. It needs Linux or macOS, for the peak memory.
"""

import resource
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor
from timing import median_time, timed

import bayes_psc
import freq_psc


def in_new_process(measure: Callable[..., dict[str, float]], *arguments: object) -> pd.Series:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pd.Series(pool.submit(measure, *arguments).result())


def factor_table(periods: int, treated: int, donors: int, proxies: int) -> pd.DataFrame:
    """Return a wide table whose columns are the treated units, the donors and the proxies."""
    rng = np.random.default_rng(0)
    loadings = np.vstack(
        [
            rng.dirichlet(np.ones(donors), treated),
            np.resize(np.eye(donors), (donors + proxies, donors)),
        ]
    )
    factors = 5 + 3 * rng.standard_normal((periods, donors))
    return pd.DataFrame(factors @ loadings.T + rng.standard_normal((periods, len(loadings))))


def one_length(method: str, periods: int) -> dict[str, float]:
    """Measure a warm fit, with its path. Memory is the fit's own, and the whole process's."""
    warnings.simplefilter("ignore", freq_psc.PSCWarning)
    panel = freq_psc.Panel.from_wide(
        factor_table(periods, 1, 20, 40), treated=0, start=periods * 4 // 5, donors=range(1, 21)
    )
    options = {"sampler": method, "seed": 1, "progressbar": False}
    fit = freq_psc.fit if method == "gmm" else partial(bayes_psc.fit, **options)

    def task() -> None:
        fit(panel).effect_path()

    task()
    seconds = median_time(task, 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    tracemalloc.start()
    task()
    return {
        "seconds": seconds,
        "allocated MB": tracemalloc.get_traced_memory()[1] / 1e6,
        "process MB": peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
    }


def by_periods() -> pd.DataFrame:
    rows = {}
    for method in ("gmm", "exact", "nuts"):
        for periods in (1000, 10_000):
            rows[method, periods] = in_new_process(one_length, method, periods)
        rows[method, "growth"] = rows[method, 10_000] / rows[method, 1000]
    return pd.DataFrame(rows).T


def many_units(count: int, n_jobs: int) -> float:
    table = factor_table(60, count, 4, 12).rename_axis("time").reset_index().melt("time")
    seconds, many = timed(
        lambda: bayes_psc.fit_many(
            table, unit="variable", time="time", outcome="value", donors=range(count, count + 4),
            starts={unit: 40 + unit % 10 for unit in range(count)},
            seed=1, n_jobs=n_jobs, progressbar=False,
        )
    )  # fmt: skip
    if many.failures:
        raise RuntimeError(f"Some units failed: {many.failures}")
    return seconds


def first_and_second(count: int, n_jobs: int) -> dict[str, float]:
    """Time two calls. The first pays for starting the workers, and for memory never used before."""
    many_units(10, 1)
    times = {call: many_units(count, n_jobs) for call in ("first call", "second call")}
    get_reusable_executor().shutdown()
    return times


def by_units(repeats: int = 5) -> pd.DataFrame:
    """Return median seconds and their ratios. The cases take turns, so that they share any load."""
    cases = {"250 units": (250, 1), "1,000 units": (1000, 1), "two workers": (1000, 2)}
    runs = [
        in_new_process(first_and_second, *case).rename(name)
        for _ in range(repeats)
        for name, case in cases.items()
    ]
    table = pd.DataFrame(runs).groupby(level=0, sort=False).median()
    table.loc["growth"] = table.loc["1,000 units"] / table.loc["250 units"]
    table.loc["speed-up"] = table.loc["1,000 units"] / table.loc["two workers"]
    return table


if __name__ == "__main__":
    print(by_periods().round(3).to_string(), flush=True)
    print(by_units().round(2).to_string())
