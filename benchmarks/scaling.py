"""How time and memory grow with the periods and the controls, and time with the treated units.

python benchmarks/scaling.py. It needs Linux or macOS, for the peak memory.
"""

import argparse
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
from timing import median_time, timed, verdict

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


def one_size(
    method: str, periods: int, controls: int, every: bool, repeats: int
) -> dict[str, float]:
    """Measure a warm fit, with its path. Memory is the fit's own, and the whole process's.

    The fit takes `every` control, or the first 20 as donors and the rest as proxies.
    """
    warnings.simplefilter("ignore", freq_psc.PSCWarning)
    factors = 5 if every else 20
    panel = freq_psc.Panel.from_wide(
        factor_table(periods, 1, factors, controls - factors),
        treated=0,
        start=periods * 4 // 5,
        donors="all" if every else range(1, factors + 1),
    )
    options = {"sampler": method, "seed": 1, "progressbar": False}
    fit = freq_psc.fit if method == "gmm" else partial(bayes_psc.fit, **options)

    def task() -> None:
        fit(panel).effect_path()

    task()
    seconds = median_time(task, repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    tracemalloc.start()
    task()
    return {
        "seconds": seconds,
        "allocated MB": tracemalloc.get_traced_memory()[1] / 1e6,
        "process MB": peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
    }


def by_size(sizes: dict[str, tuple[int, int]], every: bool, repeats: int) -> pd.DataFrame:
    """Measure each method at each (periods, controls), with its growth over the first."""
    tables = {}
    for method in ("gmm", "exact", "nuts"):
        rows = {k: in_new_process(one_size, method, *n, every, repeats) for k, n in sizes.items()}
        table = pd.DataFrame(rows).T
        growth = table / table.iloc[0]
        tables[method] = table.assign(time=growth["seconds"], memory=growth["allocated MB"])
    return pd.concat(tables).rename(columns={"time": "time growth", "memory": "memory growth"})


def all_controls(repeats: int) -> str:
    sizes = {"365 x 50": (365, 50), "3,650 x 50": (3650, 50), "365 x 500": (365, 500)}
    table = by_size(sizes, True, repeats)
    lines = ['donors="all", by periods x controls', table.round(3).to_string()]
    for size, what in (("3,650 x 50", "periods"), ("365 x 500", "controls")):
        worst = table.xs(size, level=1).max()
        for column in ("time growth", "memory growth"):
            lines.append(verdict(f"Ten times the {what}, largest {column}", worst[column], most=15))
    return "\n".join([*lines, verdict("Largest process MB", table["process MB"].max(), most=1000)])


def many_controls(repeats: int) -> str:
    table = by_size({"2,000": (15, 2000), "20,000": (15, 20_000)}, True, repeats)
    worst = table.xs("20,000", level=1).max()
    lines = ['donors="all" over 15 periods, by controls', table.round(3).to_string()]
    for column in ("time growth", "memory growth"):
        lines.append(verdict(f"Ten times the controls, largest {column}", worst[column], most=10))
    return "\n".join([*lines, verdict("Largest process MB", worst["process MB"], most=1000)])


def named_donors(repeats: int) -> str:
    table = by_size({"1,000": (1000, 60), "10,000": (10_000, 60)}, False, repeats)
    return f"20 donors and 40 proxies, by periods\n{table.round(3).to_string()}"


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


def by_units(repeats: int) -> str:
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
    return f"fit_many, in seconds\n{table.round(2).to_string()}"


def main() -> None:
    parts = {
        "all": all_controls,
        "controls": many_controls,
        "named": named_donors,
        "units": by_units,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=3, help="timings behind each median")
    given = parser.parse_args()
    for name in given.parts:
        print(parts[name](given.repeats), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
