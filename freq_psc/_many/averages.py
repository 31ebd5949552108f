"""The treated units' own mean effect, overall and by periods since the start."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from freq_psc._common.errors import DataWarning, PanelError, check_level, listing, warn
from freq_psc._common.types import Array, Label
from freq_psc._display.summary import Summary, Tabular, WholeTable
from freq_psc._inference.relative import relative_effect
from freq_psc._many import dependence
from freq_psc._many.combining import Combined, combine
from freq_psc._many.sharing import run_sharing
from freq_psc._many.unit_errors import (
    MOST_PERIODS,
    Gaps,
    UnitEstimate,
    average_gap,
    earlier_gaps,
    later_gaps,
)
from freq_psc._roles.labels import find_headers

Weights: TypeAlias = Mapping[Label, float] | pd.Series | Sequence[float] | Array | str | None


@dataclass(frozen=True, eq=False, repr=False)
class Average(Tabular):
    """The weighted mean of the treated units' own effects, as `average` returns it.

    Attributes
    ----------
    weights : Series
        Each unit's share.
    relative_effect : float
        `att` over the units' mean counterfactual under the same weights, or NaN if that is no base.
    """

    weights: pd.Series
    relative_effect: float
    _combined: Combined

    @property
    def att(self) -> float:
        """The estimate."""
        return float(self._combined.means[0])

    @property
    def att_se(self) -> float:
        """The error's standard deviation. Its tails are heavier than a normal's."""
        return float(self._combined.sd[0])

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the central interval for `att` with the probability `level`."""
        check_level(level)
        half = float(self._combined.half_widths(level)[0])
        return self.att - half, self.att + half

    def _summary(self) -> Summary:
        row = [self.att, self.att_se, *self.interval()]
        table = pd.DataFrame([row], ["att"], ["estimate", "se", "lower", "upper"])
        shares = self.weights[self.weights > 0]
        weights = (
            "equal" if np.ptp(shares) == 0 else f"from {shares.min():.1%} to {shares.max():.1%}"
        )
        facts = {"Units": str(len(shares)), "Weights": weights, "Interval": "95%"}
        return Summary("The treated units' mean effect", facts, table)


def unit_weights(
    weights: Weights, fitted: Sequence[Label], units: Sequence[Label], columns: pd.DataFrame
) -> pd.Series:
    """Return the `fitted` units' shares. A plain sequence follows the order of all `units`."""
    if weights is None:
        given: Mapping[Label, object] = dict.fromkeys(fitted, 1.0)
    elif isinstance(weights, str):
        given = columns[find_headers([weights], list(columns), "numeric column")[0]]
    elif isinstance(weights, Mapping | pd.Series):
        given = weights
    elif np.ndim(weights) == 1 and len(weights) == len(units):
        given = dict(zip(units, weights, strict=True))
    else:
        raise PanelError(
            "weights must be a column's name, a mapping by unit, or a number for each of the "
            f"{len(units)} units in .table."
        )
    by_text = {str(label): weight for label, weight in given.items()}
    if absent := [label for label in fitted if str(label) not in by_text]:
        raise PanelError(f"weights has none for {listing(absent)}. Give 0 to leave a unit out.")
    values = pd.Series([by_text[str(label)] for label in fitted], dtype=object)
    shares = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if bad := [unit for unit, share in zip(fitted, shares, strict=True) if not 0 <= share < np.inf]:
        raise PanelError(f"The weight of {listing(bad)} must be a finite number of at least 0.")
    if not shares.any():
        raise PanelError("Every fitted unit has the weight 0. Give some a positive one.")
    return pd.Series(shares / shares.sum(), pd.Index(fitted, name="unit"), name="weight")


@dataclass(frozen=True, eq=False)
class Aggregator:
    """Averages the fitted units under any weights. Each unit's gaps are computed once."""

    units: dict[Label, UnitEstimate]
    n_jobs: int | None
    progressbar: bool
    _done: dict[tuple[str, int], list[Gaps | None]] = field(default_factory=dict)

    def average(self, shares: pd.Series) -> Average:
        tasks = [partial(average_gap, unit) for unit in self.units.values()]
        parts = self._run("Averages", 0, tasks)
        combined = self._combine([parts], shares)
        return Average(shares, self._relative(float(combined.means[0]), shares), combined)

    def _relative(self, att: float, shares: pd.Series) -> float:
        paths = []
        for unit, share in zip(self.units.values(), shares, strict=True):
            one = unit.estimate
            rows = np.array([one.data.y, share * one.averaging, one.counterfactual])
            paths.append(rows[:, rows[1] > 0])
        observed, averaging, counterfactual = np.hstack(paths)
        return relative_effect(att, observed, averaging, counterfactual)

    def event_study(
        self,
        shares: pd.Series,
        level: float,
        before: int | None,
        after: int | None,
    ) -> pd.DataFrame:
        estimates = [unit.estimate for unit in self.units.values()]
        if before is None:
            usual = int(np.median([one.panel.n_pre for one in estimates]))
            longest = max(one.panel.n_post for one in estimates)
            before = min(usual // 3, max(longest, 10), MOST_PERIODS)
        after = MOST_PERIODS if after is None else after
        later = [partial(later_gaps, unit, after) for unit in self.units.values()]
        sides = [self._run("Effects", after, later)]
        if before:
            earlier = [partial(earlier_gaps, one.panel, one.options, before) for one in estimates]
            sides.append(self._run("Backdated fits", before, earlier, needed=False))
        combined = self._combine(sides, shares)
        half = combined.half_widths(level)
        wide = half * combined.simultaneous_factor(level)
        columns = {
            "mean": combined.means,
            "se": combined.sd,
            "lower": combined.means - half,
            "upper": combined.means + half,
            "simultaneous_lower": combined.means - wide,
            "simultaneous_upper": combined.means + wide,
            "n_units": combined.counts,
        }
        return WholeTable(columns, pd.Index(combined.points, name="since_start"))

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
        self,
        label: str,
        size: int,
        tasks: Sequence[Callable[[], Gaps]],
        needed: bool = True,
    ) -> list[Gaps | None]:
        """Run a task for each unit, once. Only tasks that are not `needed` may fail."""
        if (label, size) not in self._done:
            panels = [unit.estimate.panel for unit in self.units.values()]
            cohorts = [(panel.start, panel.time[-1]) for panel in panels]
            outcomes = run_sharing(tasks, cohorts, label, self.n_jobs, self.progressbar)
            errors = {
                u: one.error for u, one in zip(self.units, outcomes, strict=True) if one.error
            }
            if errors:
                what = f"{listing(errors)}. The first reason: {next(iter(errors.values()))}"
                if needed:
                    raise PanelError(f"The size of the error is not known for {what}")
                warn(f"There are no gaps before the start for {what}", DataWarning)
            self._done[label, size] = [one.value for one in outcomes]
        return self._done[label, size]
