"""A posterior's estimates, intervals and tables.

Means and standard deviations are those of the draws. Intervals and probabilities come from the
exact marginals where the fit has them, and else from the draws too.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from bayes_psc._labels import Labels
from bayes_psc._results.effect_marginals import (
    MOST_ROWS,
    TABLES,
    table_marginals,
    table_rows,
    total_marginals,
    window_marginals,
)
from bayes_psc._results.marginal import Marginals
from bayes_psc._results.record import Record
from bayes_psc._results.tables import (
    ParameterTable,
    bounds,
    convergence_table,
    interval_table,
    relative_row,
)
from bayes_psc._results.unused_donors import given_labels, padded_rows
from bayes_psc._sampling.target import Target
from freq_psc import Panel, PanelError
from freq_psc._common.labels import parameter_names
from freq_psc._common.types import Array, Label, Period
from freq_psc._display.rounding import level_text
from freq_psc._display.summary import WholeTable
from freq_psc.seam import post_weights, post_window


class Quantities:
    """The base class of `Posterior`."""

    _record: Record

    @property
    def _paths(self) -> dict[str, Array]:
        raise NotImplementedError

    @property
    def _target(self) -> Target:
        raise NotImplementedError

    @property
    def _missing(self) -> list[str]:
        raise NotImplementedError

    @property
    def panel(self) -> Panel:
        return self._record.panel

    @property
    def att(self) -> float:
        """The posterior mean of the average effect over the post periods."""
        return float(self._record.draws["att"].mean())

    @property
    def att_se(self) -> float:
        """The posterior standard deviation of `att`."""
        return float(self._record.draws["att"].std(ddof=1))

    def interval(self, level: float = 0.95, kind: str = "eti") -> tuple[float, float]:
        """Return the interval for `att`.

        With a linear bridge and normal or flat priors it is exact, whatever the sampler and seed.

        Parameters
        ----------
        level : float
            Its probability.
        kind : {"eti", "hdi"}
            Equal-tailed or highest-density.

        Returns
        -------
        tuple of float
            The lower and upper ends.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> post.interval(0.5)[0] > post.interval(0.95)[0]
        True
        """
        draws, exact = self._record.draws["att"].reshape(-1, 1), self._att_marginal
        ends = bounds(draws, level, kind) if exact is None else exact.bounds(level, kind)
        low, high = ends[:, 0]
        return float(low), float(high)

    @property
    def prob_positive(self) -> float:
        """P(att > 0)."""
        if exact := self._att_marginal:
            return float(exact.above(0)[0])
        return float(np.mean(self._record.draws["att"] > 0))

    def rope(self, low: float, high: float) -> pd.Series:
        """Return the probability of `att` below, inside and above a region of equivalence.

        Parameters
        ----------
        low, high : float
            The region's ends, in the outcome's units.

        Returns
        -------
        Series
            By "below", "inside" and "above".

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> post.rope(-0.5, 0.5).idxmax()
        'above'
        """
        if not low < high:
            raise PanelError(f"The region needs low < high, not ({low}, {high}).")
        att = self._record.draws["att"]
        masks = att < low, (low <= att) & (att <= high), att > high
        shares = [float(np.mean(mask)) for mask in masks]
        if exact := self._att_marginal:
            below, above = exact.below(low)[0], exact.above(high)[0]
            shares = [below, max(1 - below - above, 0.0), above]
        return pd.Series(shares, ["below", "inside", "above"], name="probability")

    @property
    def weights(self) -> pd.Series:
        """The posterior mean weights."""
        return self._block_means("weights")

    @property
    def trend(self) -> pd.Series:
        """The posterior mean of the trend's terms."""
        return self._block_means("trend")

    @property
    def counterfactual(self) -> pd.Series:
        """The posterior mean of the synthetic control."""
        mean = self._paths["counterfactual"].mean(axis=(0, 1))
        return pd.Series(mean, self.panel.time, name="counterfactual")

    @property
    def relative_effect(self) -> float:
        """`att` over the mean counterfactual, as `effects` gives it. NaN where undefined."""
        return float(self.effects().at["relative", "mean"])

    def summary(self, level: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Return `att` and each parameter, with ArviZ's MCSE, ESS and R-hat.

        Parameters
        ----------
        level, kind
            As in `interval`.

        Returns
        -------
        DataFrame
            Printed, it also says which model of the noise served.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> list(post.summary().columns[:4])
        ['mean', 'sd', 'lower', 'upper']
        """
        table = interval_table(self._stacked, self._names, level, kind)
        if exact := self._marginals("parameters"):
            table.iloc[1:, 2:] = exact.bounds(level, kind).T
        table.iloc[0, 2:] = self.interval(level, kind)
        table = padded_rows(table, ["att", *parameter_names(self._given_labels)])
        shown = ParameterTable(table.join(convergence_table(self._stacked, self._names)))
        shape = "equal-tailed" if kind == "eti" else "highest-density"
        shown.caption = (
            f"Intervals: {level_text(level)}, {shape}. Noise: {self._record.facts['Noise']}."
        )
        return shown

    def effects(
        self,
        level: float = 0.95,
        kind: str = "eti",
        *,
        begin: Period | None = None,
        end: Period | None = None,
    ) -> pd.DataFrame:
        """Return the average, cumulative and relative effect, each a mean effect.

        Parameters
        ----------
        level, kind
            As in `interval`.
        begin, end : period, optional
            The first and last post periods to cover. By default, all. Under ``trend="auto"`` a
            part follows the observed gap, whatever its shape. A trend that you named gives it.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower`, `upper` and `meaning`. The relative effect is the average over
            the size of the mean counterfactual, so it has the effect's sign. It is NaN, and its
            `meaning` says why, where the counterfactual crosses zero.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.datasets.california(), sampler="exact", seed=1)
        >>> late = post.effects(begin=1995)
        >>> bool(late.at["average", "mean"] < post.att)
        True
        """
        panel, record = self.panel, self._record
        window = post_window(panel, begin, end)
        weights = post_weights(panel, record.options, np.ones((1, 1)))[panel.n_pre :][window]
        observed = panel.y[panel.n_pre :][window]
        if len(observed) == panel.n_post:
            average, total = record.draws["att"].ravel(), record.draws["cumulative"].ravel()
            exact = self._marginals("totals")
        else:
            weights = weights if weights.any() else np.ones(len(weights))
            paths = self._period_effects[..., window].reshape(-1, len(weights))
            average, total = np.average(paths, axis=1, weights=weights), paths.sum(axis=1)
            exact = self._window_marginals(window, weights)
        table = interval_table(np.c_[average, total], ["average", "cumulative"], level, kind, exact)
        if len(observed) == panel.n_post:
            table.iloc[0, 2:] = self.interval(level, kind)  # to the last digit
        ends = table.iloc[0, 2:].to_numpy()
        table["meaning"] = ["mean effect", "sum of mean effects"]
        fitted = self._paths["counterfactual"][..., panel.n_pre :][..., window].mean(axis=(0, 1))
        table.loc["relative"] = relative_row(
            average, observed, weights, fitted, ends, exact and exact[0]
        )
        return WholeTable(table)

    def effect_path(self, level: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Return the mean effect in each post period.

        Parameters
        ----------
        level, kind
            As in `interval`.

        Returns
        -------
        DataFrame
            By post period: `mean`, `sd`, `lower` and `upper`.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> post.effect_path().shape
        (50, 4)
        """
        exact = self._marginals("effect")
        return interval_table(self._paths["effect"], self._post_time, level, kind, exact)

    def cumulative_path(self, level: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Return the running sum of the mean effect.

        Parameters
        ----------
        level, kind
            As in `interval`.

        Returns
        -------
        DataFrame
            By post period: `mean`, `sd`, `lower` and `upper`.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> round(float(post.cumulative_path()["mean"].iloc[-1]) / post.att)
        50
        """
        sums, exact = self._paths["effect"].cumsum(axis=-1), self._marginals("cumulative")
        table, totals = (
            interval_table(sums, self._post_time, level, kind, exact),
            self._marginals("totals"),
        )
        if totals and self._record.options.period_weights is None:  # end where `effects` does
            table.iloc[-1, 2:] = totals.bounds(level, kind)[:, 1]
        return table

    def counterfactual_path(self, level: float = 0.95, kind: str = "eti") -> pd.DataFrame:
        """Return the synthetic control by period, with the `observed` outcome.

        Parameters
        ----------
        level, kind
            As in `interval`.

        Returns
        -------
        DataFrame
            `lower` and `upper` bound its mean. `predicted_lower` and `predicted_upper` bound the
            untreated outcome itself, noise included.

        Examples
        --------
        >>> import bayes_psc, freq_psc
        >>> post = bayes_psc.fit(freq_psc.simulate(seed=1).panel, sampler="exact", seed=1)
        >>> len(post.counterfactual_path())
        100
        """
        exact = self._marginals("counterfactual")
        table = interval_table(self._paths["counterfactual"], self.panel.time, level, kind, exact)
        low, high = bounds(self._paths["predicted"].reshape(-1, len(table)), level, kind)
        if self._record.settings.noise == "controls":
            # These draws are the mean's plus noise, so they share its band's Monte Carlo error.
            drawn = bounds(self._paths["counterfactual"].reshape(-1, len(table)), level, kind)
            low += table["lower"].to_numpy() - drawn[0]
            high += table["upper"].to_numpy() - drawn[1]
        if exact := self._marginals("predicted"):
            low[self.panel.n_pre :], high[self.panel.n_pre :] = exact.bounds(level, kind)
        return table.assign(predicted_lower=low, predicted_upper=high, observed=self.panel.y)

    @property
    def _att_marginal(self) -> Marginals | None:
        totals = self._marginals("totals")
        return totals and totals[0]

    def _marginals(self, name: str) -> Marginals | None:
        """Return the exact marginals of the "totals" or of one of `TABLES`, if there are any."""
        if name in self._record.marginals:
            return Marginals(self._record.marginals[name])
        rows = table_rows(self.panel, len(self._names) - 1, name)
        if name not in self._computed_marginals:
            target = self._exact_target if rows <= MOST_ROWS else None
            self._computed_marginals[name] = table_marginals(target, name) if target else None
        return self._computed_marginals[name]

    @cached_property
    def _computed_marginals(self) -> dict[str, Marginals | None]:
        return {}

    @property
    def _all_marginals(self) -> dict[str, Array]:
        """`Record.marginals`, with those that are computed on demand."""
        tables = {name: one.array for name in TABLES if (one := self._marginals(name))}
        return self._record.marginals | tables

    def _window_marginals(self, window: slice, averaging: Array) -> Marginals | None:
        if self._exact_target is None:
            return None
        weights = np.zeros((self.panel.n_post, 2))
        weights[window] = np.column_stack([averaging / averaging.sum(), np.ones(len(averaging))])
        return window_marginals(self._exact_target, weights, self._automatic_trend)

    @cached_property
    def _exact_target(self) -> Target | None:
        """The density of the draws, if it has exact marginals.

        A loaded fit works its density out again. Should this release's differ from the one that
        was saved, only the saved draws can speak for the fit.
        """
        if "totals" not in self._record.marginals or self._missing:
            return None
        saved, now = Marginals(self._record.marginals["totals"]), total_marginals(self._target)
        same = now and (np.abs(now.bounds(0.9) - saved.bounds(0.9)) <= 1e-4 * saved.sd).all()
        return self._target if same else None

    @property
    def _period_effects(self) -> Array:
        """Draws of each post period's effect, under no shape but one that the user named."""
        if self._automatic_trend:
            return (self.panel.y - self._paths["predicted"])[..., self.panel.n_pre :]
        return self._paths["effect"]

    @property
    def _automatic_trend(self) -> bool:
        trend = self._record.options.trend
        return isinstance(trend, str) and trend == "auto"

    @property
    def _post_time(self) -> pd.Index:
        return self.panel.time[self.panel.n_pre :]

    @cached_property
    def _names(self) -> list[str]:
        return ["att", *parameter_names(self._record.labels)]

    @property
    def _stacked(self) -> Array:
        """`att` and theta, shape (chains, draws, 1 + parameters)."""
        draws = self._record.draws
        names = ["att", *(block for block in self._record.labels if block in draws)]
        return np.dstack([draws[name] for name in names])

    def _block_table(self, block: str, level: float) -> pd.DataFrame:
        labels, exact = self._record.labels, self._marginals("parameters")
        first = sum(len(labels[name]) for name in list(labels)[: list(labels).index(block)])
        exact = exact and Marginals(exact.array[:, first : first + len(labels[block])])
        table = interval_table(self._record.draws[block], _index(labels, block), level, exact=exact)
        return padded_rows(table, _index(self._given_labels, block))

    def _block_means(self, block: str) -> pd.Series:
        index = _index(self._record.labels, block)
        means = self._record.draws[block].reshape(-1, len(index)).mean(0)
        table = pd.DataFrame({block: means}, index)
        return padded_rows(table, _index(self._given_labels, block))[block]

    @property
    def _given_labels(self) -> dict[str, list[Label]]:
        return given_labels(self.panel, self._record.labels)


def _index(labels: Labels, block: str) -> pd.Index:
    return pd.Index(labels[block], name="donor" if block == "weights" else "term")
