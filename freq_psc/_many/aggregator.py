"""Averages of the fitted units' gaps: overall, and by periods since the start."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from freq_psc._common.errors import DataWarning, PanelError, listing, warn
from freq_psc._common.parallel import Outcome
from freq_psc._common.types import Array, BoolArray, Label
from freq_psc._display.summary import WholeTable
from freq_psc._many import dependence
from freq_psc._many.averages import Average, Periods
from freq_psc._many.backdating import SHORT_HOLDOUTS, backdated_gaps
from freq_psc._many.combining import Combined, combine
from freq_psc._many.sharing import run_sharing
from freq_psc._many.unit_errors import (
    MOST_PERIODS,
    Gaps,
    UnitEstimate,
    average_gap,
    later_gaps,
)

_COLUMNS = ["mean", "se", "lower", "upper", "simultaneous_lower", "simultaneous_upper", "n_units"]


@dataclass(frozen=True, eq=False)
class Aggregator:
    """Averages the fitted units under any weights. Each unit's gaps are computed once."""

    units: dict[Label, UnitEstimate]
    n_jobs: int | None
    progressbar: bool
    _done: dict[tuple[str, int, int], list[Outcome]] = field(default_factory=dict)
    _warned: set[int] = field(default_factory=set)

    def average(self, shares: pd.Series) -> Average:
        paths, panels = [], []
        for unit, share in zip(self.units.values(), shares, strict=True):
            one = unit.estimate
            rows = np.array([one.data.y, share * one.averaging, one.counterfactual])
            paths.append(rows[:, rows[1] > 0])
            panels += [one.panel] * bool(share > 0)
        combined = self._combine([self._average_gaps()], shares)
        return Average(shares, Periods.of(panels), combined, np.hstack(paths))

    def event_study(
        self,
        shares: pd.Series,
        level: float,
        before: int | None,
        after: int | None,
        mean: tuple[float, float] | None = None,
    ) -> pd.DataFrame:
        """Return the study, given the `mean` effect's own mean and sd if a prior has moved them."""
        after = MOST_PERIODS if after is None else after
        later = [partial(later_gaps, unit, after) for unit in self.units.values()]
        sides = [self._required(self._run(("Effects", after, after), later))]
        span = self._default_before() if before is None else before
        if span:
            sides += self._backdated(span, _holdouts(span) if before is None else [span])
        if mean is None:
            combined = self._combine(sides, shares)
        else:
            last = np.array([np.iinfo(np.int64).max])
            averages = [part and replace(part, points=last) for part in self._average_gaps()]
            combined = self._combine([*sides, averages], shares)
            combined = combined.given_last(*mean, combined.points >= 0)
        nearest = np.isin(
            combined.points, combined.points[combined.points < 0][-SHORT_HOLDOUTS[0] :]
        )
        return _table(combined, level, "since_start", nearest if before is None else None)

    def trial_runs(self, shares: pd.Series, level: float, before: int | None) -> pd.DataFrame:
        """Return the mean gap of each backdated fit, by the number of periods that it holds out."""
        before = self._default_before() if before is None else before
        holdouts = _holdouts(before) if before else []
        runs = [self._backdated_fits(before, most) for most in holdouts]
        sides = [[None if one.error else one.value[1] for one in outcomes] for outcomes in runs]
        if not any(part and w for side in sides for part, w in zip(side, shares, strict=True)):
            return WholeTable(columns=_COLUMNS, index=pd.Index([], int, name="held_out"))
        table = _table(self._combine(sides, shares), level, "held_out")
        return WholeTable(table.rename(lambda point: -point).sort_index())

    def error_correlation(self) -> tuple[Array, float]:
        """Return the innovations' correlation times the overlap of the periods behind each mean."""
        gaps = [part for part in self._average_gaps() if part is not None]
        loadings = np.zeros((len(gaps), 1 + max(part.rows[-1] for part in gaps)))
        for row, part in zip(loadings, gaps, strict=True):
            row[part.rows] = part.loadings[0] / np.linalg.norm(part.loadings)
        matrix, degrees = dependence.shrunk_correlation([part.noise for part in gaps])
        return matrix * (loadings @ loadings.T), degrees

    def _average_gaps(self) -> list[Gaps | None]:
        tasks = [partial(average_gap, unit) for unit in self.units.values()]
        return self._required(self._run(("Averages", 0, 0), tasks))

    def _default_before(self) -> int:
        panels = [unit.estimate.panel for unit in self.units.values()]
        usual = int(np.median([panel.n_pre for panel in panels]))
        longest = max(panel.n_post for panel in panels)
        return min(usual // 3, max(longest, 10), MOST_PERIODS)

    def _backdated(self, before: int, holdouts: Sequence[int]) -> list[list[Gaps | None]]:
        """Return each holdout's gaps by unit. A point comes from the shortest that reaches it."""
        sides: list[list[Gaps | None]] = []
        reached, errors = dict.fromkeys(self.units, 0), {}
        for most in holdouts:
            sides.append([])
            for unit, one in zip(self.units, self._backdated_fits(before, most), strict=True):
                sides[-1].append(None if one.error else one.value[0].until(reached[unit]))
                if one.error:
                    errors[unit] = one.error
                else:
                    reached[unit] = min(reached[unit], int(one.value[0].points[0]))
        untested = {unit: error for unit, error in errors.items() if not reached[unit]}
        if untested and before not in self._warned:
            self._warned.add(before)
            warn(f"There are no gaps before the start for {_reasons(untested)}", DataWarning)
        return sides

    def _backdated_fits(self, before: int, most: int) -> list[Outcome]:
        estimates = [unit.estimate for unit in self.units.values()]
        tasks = [partial(backdated_gaps, e.given_panel, e.options, before, most) for e in estimates]
        return self._run(("Backdated fits", before, most), tasks)

    def _combine(self, sides: Sequence[Sequence[Gaps | None]], shares: pd.Series) -> Combined:
        entries = [
            (part, weight)
            for side in sides
            for part, weight in zip(side, shares, strict=True)
            if part is not None and len(part.points) and weight > 0
        ]
        if not entries:
            raise PanelError("No unit has a period in that range. Raise after=.")
        parts, weights = zip(*entries, strict=True)
        return combine(parts, np.array(weights), dependence.correlations([p.noise for p in parts]))

    def _run(
        self, key: tuple[str, int, int], tasks: Sequence[Callable[[], object]]
    ) -> list[Outcome]:
        """Run a task for each unit, once. The key starts with the progress bar's label."""
        if key not in self._done:
            panels = [unit.estimate.panel for unit in self.units.values()]
            cohorts = [(panel.start, panel.time[-1]) for panel in panels]
            self._done[key] = run_sharing(tasks, cohorts, key[0], self.n_jobs, self.progressbar)
        return self._done[key]

    def _required(self, outcomes: Sequence[Outcome]) -> list[Gaps | None]:
        if errors := {
            u: one.error for u, one in zip(self.units, outcomes, strict=True) if one.error
        }:
            raise PanelError(f"The size of the error is not known for {_reasons(errors)}")
        return [one.value for one in outcomes]


def _holdouts(before: int) -> list[int]:
    return [*(held for held in SHORT_HOLDOUTS if held < before), before]


def _table(
    combined: Combined, level: float, name: str, favoured: BoolArray | None = None
) -> pd.DataFrame:
    means, half = combined.means, combined.half_widths(level)
    wide = half * combined.simultaneous_factors(level, favoured)
    ends = [means - half, means + half, means - wide, means + wide]
    columns = dict(zip(_COLUMNS, [means, combined.sd, *ends, combined.counts], strict=True))
    return WholeTable(columns, pd.Index(combined.points, name=name))


def _reasons(errors: Mapping[Label, str]) -> str:
    return f"{listing(errors)}. The first reason: {next(iter(errors.values()))}"
