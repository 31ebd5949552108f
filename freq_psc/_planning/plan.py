"""Planning a geo experiment from its history alone."""

import itertools
import numbers
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, Unpack

import numpy as np
import pandas as pd

from freq_psc._common.errors import (
    DataWarning,
    PanelError,
    check_choice,
    check_count,
    check_level,
    check_names,
    warn,
)
from freq_psc._common.parallel import run_tasks
from freq_psc._common.types import Label
from freq_psc._display.view import period_name
from freq_psc._planning.backtests import BacktestWindow, backtest, choosing_periods, windows
from freq_psc._planning.market_sets import shortlist
from freq_psc._planning.markets import Markets, read_markets
from freq_psc._planning.plan_result import Plan, rank_groups
from freq_psc._roles.arguments import (
    SeriesOptions,
    Table,
    TableOptions,
)
from freq_psc._roles.labels import as_labels
from freq_psc._roles.roles import Roles

Trial = tuple[tuple[Label, ...], int, BacktestWindow]  # a group, a test's length, a window


class HistoryOptions(SeriesOptions, TableOptions, total=False):
    """The options of `Panel.from_long` that `plan` takes."""


def plan(
    table: Table,
    *,
    unit: Label,
    time: Label | Sequence[Label],
    outcome: Label,
    n_treated: int | Sequence[int],
    n_post: int | Sequence[int],
    must_treat: Sequence[Label] = (),
    never_treat: Sequence[Label] = (),
    max_share: float = 1.0,
    target_lift: float | None = None,
    power: float = 0.8,
    level: float = 0.95,
    n_candidates: int = 8,
    donors: Literal["all", "auto"] = "all",
    seed: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **options: Unpack[HistoryOptions],
) -> Plan:
    """Choose which markets to treat and for how long, from a history with no treatment.

    A quick search shortlists groups. Back-tests of the real fit rank them by their detectable
    lift: the smallest rise in the group's summed outcome whose interval lies above zero with
    probability `power`. The lift that is reported comes from later periods, which took no part
    in the choice.

    Parameters
    ----------
    table, unit, time, outcome
        As in `Panel.from_long`.
    n_treated, n_post : int, or several to compare
        How many markets to treat, and for how many periods.
    must_treat, never_treat : labels
        Markets in every group, and markets that may only be controls. Those in `exclude` play no
        role at all.
    max_share : float
        The most that a group may have of the whole outcome.
    target_lift : float, optional
        Such as 0.05. The plan is then the shortest test, with the fewest markets, that detects it.
        Otherwise it is the one that detects the smallest lift.
    power, level : float
        The chance of detection, and the level of the read-out's two-sided interval.
    n_candidates : int
        How many groups are back-tested for each size and length. Each takes up to ten fits.
    donors : {"all", "auto"}
        As the read-out will have it.
    seed : int or numpy.random.Generator
        Of the search, where there are too many groups to score them all. Nothing else is random.
    n_jobs : int, optional
        joblib's workers. By default joblib's active configuration decides.
    progressbar : bool
    **options
        `covariates`, `exclude`, `where`, `every`, `aggregate`, `missing`, `begin` and `end`.

    Returns
    -------
    Plan
        With `finding`, `table` and `plot`, and the choice as `treated`, `n_post` and `lift`.

    References
    ----------
    The detectable lift solves mean(P(lift + error > half width)) = power, over the back-tests.
    docs/geo-experiments.md gives each step.

    Examples
    --------
    >>> import bayes_psc, freq_psc
    >>> wide = freq_psc.datasets.california_table().loc[:1988]
    >>> table = wide.reset_index().melt("year", var_name="state", value_name="packs")
    >>> design = bayes_psc.plan(
    ...     table, unit="state", time="year", outcome="packs", n_treated=2, n_post=3,
    ...     must_treat=["Ohio"], n_candidates=2, progressbar=False,
    ... )
    >>> "Ohio" in design.treated, design.n_post, len(design.table)
    (True, 3, 2)
    """
    check_names(options, list(HistoryOptions.__annotations__), "an option of plan")
    check_choice("donors", donors, ("all", "auto"))
    check_count("n_candidates", n_candidates, 1)
    check_level(level)
    if not isinstance(seed, np.random.Generator | None):
        check_count("seed", seed)
    _check_share("power", power, 1.0, False)
    _check_share("max_share", max_share, 1.0, True)
    if target_lift is not None:
        _check_share("target_lift", target_lift, np.inf, False)
    sizes, lengths = _counts("n_treated", n_treated), _counts("n_post", n_post)

    markets = read_markets(table, unit, time, outcome, Roles(None, None, donors=donors, **options))
    periods = len(markets.time)
    boundary = choosing_periods(periods, max(lengths))
    choice = markets.choice(must_treat, never_treat, sizes, max_share, boundary)
    trials: list[Trial] = []
    history, rng = markets.values[:boundary], np.random.default_rng(seed)
    for size, length in itertools.product(sizes, lengths):
        for places in shortlist(history, choice, size, length, n_candidates, rng):
            group = tuple(sorted((markets.units[j] for j in places), key=str))
            trials += [(group, length, window) for window in windows(periods, boundary, length)]
    if not trials:
        raise PanelError(
            f"Every group has more than max_share={max_share} of the outcome. Raise it."
        )
    notes = list(markets.notes)
    if absent := sorted({*sizes} - {len(group) for group, _, _ in trials}):
        notes.append(f"No group of {absent[0]} or more markets stays within max_share.")
    backtests = _run(markets, trials, level, n_jobs, progressbar, notes)
    recent = pd.Series(markets.values[boundary:].mean(axis=0), pd.Index(markets.units))
    ranked, curves = rank_groups(backtests, recent, power, level)
    names = markets.source.outcome, period_name(markets.time)
    return Plan(ranked, backtests, power, level, target_lift, *names, tuple(notes), curves)


def _run(
    markets: Markets,
    trials: Sequence[Trial],
    level: float,
    n_jobs: int | None,
    progressbar: bool,
    notes: list[str],
) -> pd.DataFrame:
    """Return a row for each back-test. A group that fails in any window is left out."""
    tasks, rows = [], []
    for group, length, window in trials:
        start, end = markets.time[window.first], markets.time[window.stop - 1]
        roles = replace(markets.roles, start=start, end=end)
        tasks.append(partial(backtest, markets.source, roles, group, level))
        rows.append((group, length, start, end, window.held_out))
    outcomes = run_tasks(tasks, "Back-tests", n_jobs, progressbar)
    failed = {row[:2]: one.error for row, one in zip(rows, outcomes, strict=True) if one.error}
    kept = [
        (*row, *one.value) for row, one in zip(rows, outcomes, strict=True) if row[:2] not in failed
    ]
    if failed:
        reason = f"The first reason: {next(iter(failed.values()))}"
        if not kept:
            raise PanelError(f"No group could be back-tested. {reason}")
        notes.append(f"Left out {len(failed)} groups that could not be back-tested. {reason}")
        warn(notes[-1], DataWarning)
    columns = ["treated", "n_post", "start", "end", "held_out", "error", "half_width"]
    return pd.DataFrame(kept, columns=columns)


def _counts(name: str, given: int | Sequence[int]) -> list[int]:
    values = as_labels(given) or (given,)
    for value in values:
        check_count(name, value, 1)
    return sorted({int(value) for value in values})


def _check_share(name: str, value: float, top: float, closed: bool) -> None:
    if not isinstance(value, numbers.Real) or not (0 < value < top or (closed and value == top)):
        limit = "above 0" if top == np.inf else f"between 0 and {top:g}"
        raise PanelError(f"{name} must be a share {limit}, such as 0.05 or 0.8, not {value!r}.")
