"""The posterior beside the GMM fit, with the source of each difference.

Three steps lead from one to the other, and each is measured on its own: the likelihood (GMM to
the flat-prior posterior), the prior (to the posterior), and the sampler (to the draws at hand).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_psc._priors.families import Flat, Priors
from bayes_psc._priors.resolved import flat_plan, make_plan
from bayes_psc._results import reference
from bayes_psc._results.record import Record
from bayes_psc._results.tables import bounds, convergence_table, interval_table
from bayes_psc._results.width import explain_width
from bayes_psc._sampling.target import Target
from freq_psc import PanelError
from freq_psc._common.errors import listing
from freq_psc._common.types import Array, BoolArray
from freq_psc._display.rounding import Rounded, counted, significant
from freq_psc._display.summary import Summary, Tabular
from freq_psc.seam import Estimate, parameter_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOTABLE_WIDTH_RATIO = 1.15
_MOST_SHOWN = 12
_EXPLANATIONS = {
    "likelihood": "The quasi-likelihood or the exact sampler is at fault: under flat priors, "
    "{} should match GMM and do not. Do not trust this posterior.",
    "sampler": "The sampler is at fault: its draws of {} are not to be trusted.",
    "prior": "The prior moves or reshapes {}. If you did not intend that, widen it, or compare "
    'with priors="flat".',
    "curvature": "The nonlinear moments are curved enough to move or reshape {}, which GMM's "
    "normal approximation leaves out. More periods or stronger proxies would close the gap.",
}


@dataclass(frozen=True, eq=False, repr=False)
class GMMCheck(Tabular):
    """A posterior checked against its GMM fit.

    Attributes
    ----------
    agrees : bool
        Whether nothing separates the two but the noise model, and any ridge of the method's own.
    table : DataFrame
        By parameter: both estimates with their spreads, the `shift` in GMM standard errors, the
        `width_ratio` of the intervals, and the `cause` of any difference.
    verdict : str
    plain : Series or None
        For ``donors="all"``: the `att`, `lower` and `upper` of the paper's plain estimator, with
        ``donors="auto"``.
    """

    agrees: bool
    table: pd.DataFrame
    verdict: str
    plain: pd.Series | None
    _intervals: dict[str, pd.DataFrame]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both intervals of each parameter on `ax`, in GMM standard errors.

        Of many parameters, it draws `att` and those that shift most.
        """
        from freq_psc._display import plots

        shifts = self.table["shift"].iloc[1:].abs().nlargest(_MOST_SHOWN - 1)
        shown = self.table[self.table.index.isin(["att", *shifts.index])]
        centre, unit = shown["gmm"], shown["gmm_se"].where(shown["gmm_se"] > 0)
        ends = ["mean", "lower", "upper"]
        tables = {
            name: table.loc[shown.index, ends].sub(centre, axis=0).div(unit, axis=0)
            for name, table in self._intervals.items()
        }
        ax = plots.row_axes(ax, 2 * len(shown))
        plots.forest_plot(ax, tables, "Posterior against GMM")
        ax.set_xlabel("GMM standard errors from the GMM estimate")
        return ax

    def _summary(self) -> Summary:
        return Summary("Posterior against GMM", {}, self.table, (self.verdict,))

    def __repr__(self) -> str:
        return str(self._brief())

    def _repr_html_(self) -> str:
        return self._brief()._repr_html_()

    def _brief(self) -> Summary:
        """Lead with the verdict. Of many weights, keep those that are at fault."""
        table, notes = self.table, []
        idle = table.index.str.startswith("weights[") & ~table["cause"].isin(_EXPLANATIONS)
        if idle.sum() > _MOST_SHOWN:
            table = table[~idle]
            notes.append(f"{idle.sum()} weights that agree are not shown. .table has every row.")
        facts = {"Verdict": self.verdict}
        if self.plain is not None:
            facts["Plain GMM"] = f'{Rounded(*self.plain)}: the paper\'s estimator, donors="auto"'
        return Summary("Posterior against GMM", facts, table, tuple(notes))


def check_against_gmm(
    target: Target, record: Record, draws: Array, problems: list[str], level: float
) -> GMMCheck:
    """Compare draws of `att` and theta, shape (chains, draws, 1 + parameters), with GMM."""
    estimate = target.estimate
    if record.labels != estimate.labels:
        raise PanelError("The saved draws are of other parameters than these options give. Refit.")
    gmm = parameter_table(estimate, level)
    posterior = interval_table(draws, gmm.index, level)
    flat = reference.exact_draws(target, flat_plan(len(estimate.theta)))
    baseline = _under_own_ridge(target) if _has_ridge(estimate) else flat
    faults = _faults(target, record, draws, flat, baseline, gmm)
    faults["sampler"] |= bool(problems)

    width = gmm["upper"] - gmm["lower"]
    own_ratio = np.diff(bounds(baseline, level), axis=0)[0] / width
    notable = (own_ratio > NOTABLE_WIDTH_RATIO) | (own_ratio < 1 / NOTABLE_WIDTH_RATIO)
    benign = "ridge" if _has_ridge(estimate) else "noise model"
    table = pd.DataFrame(
        {
            "gmm": gmm["mean"],
            "gmm_se": gmm["se"],
            "posterior": posterior["mean"],
            "posterior_sd": posterior["sd"],
            "shift": (posterior["mean"] - gmm["mean"]) / gmm["se"].where(width > 0),
            "width_ratio": (posterior["upper"] - posterior["lower"]) / width.where(width > 0),
            "cause": np.select([*faults.values(), notable], [*faults, benign], ""),
        }
    )

    found = [
        text.format(listing(table.index[table["cause"] == cause], 4))
        for cause, text in _EXPLANATIONS.items()
        if (table["cause"] == cause).any()
    ]
    sentences = [f"The posterior {'differs from' if found else 'agrees with'} GMM."]
    sentences += [*found, *problems, *_ridge_sentences(estimate)]
    if table.at["att", "cause"] in ("likelihood", "sampler"):
        sentences.append(_distance(table.loc["att"]))
    elif notable.iloc[0] and record.settings.noise not in ("hc", "hac"):
        exact = table.at["att", "cause"] == benign  # then quote the table's own figure
        ratio = table.at["att", "width_ratio"] if exact else own_ratio.iloc[0]
        sentences += explain_width(target, float(ratio), float(width.iloc[0]) / 2)
    intervals = {"Posterior": posterior, "GMM": gmm}
    return GMMCheck(not found, table, " ".join(sentences), _plain(estimate, level), intervals)


def _faults(
    target: Target, record: Record, draws: Array, flat: Array, baseline: Array, gmm: pd.DataFrame
) -> dict[str, BoolArray]:
    """Mark the parameters that each step gets wrong or changes. The first cause counts."""
    estimate, own = target.estimate, draws.reshape(-1, len(gmm))
    unit = np.maximum(gmm["se"].to_numpy(), baseline.std(axis=0))
    ess = np.full(len(gmm), float(len(own)))
    if record.stats:
        sizes = convergence_table(draws, gmm.index)[["ess_bulk", "ess_tail"]]
        ess = np.fmin(ess, sizes.min(axis=1).to_numpy())
    expected = reference.exact_draws(target, target.plan) if target.plan.gaussian else own
    curved = not estimate.form.linear
    noise = str(record.settings.noise)
    # A ridge weighs the moments by one variance, and as a prior by the noise model's.
    pulled = np.abs(np.median(baseline, axis=0) - gmm["mean"].to_numpy()) > unit
    return {
        "likelihood": reference.likelihood_faults(estimate, noise, flat, unit),
        "sampler": reference.sampler_faults(own, expected, ess, unit) & (not curved),
        "prior": reference.reshaped(expected, baseline, ess, unit) | (pulled & (unit > 0)),
        "curvature": reference.reshaped(own, expected, ess, unit) & curved,
    }


def _has_ridge(estimate: Estimate) -> bool:
    return bool(estimate.weights_sd or estimate.open_directions.size)


def _under_own_ridge(target: Target) -> Array:
    """Draw with the default prior on the weights, which is the ridge, and flat ones elsewhere."""
    priors = Priors(trend=Flat(), intercept=Flat(), covariates=Flat())
    return reference.exact_draws(target, make_plan(priors, target.estimate))


def _ridge_sentences(estimate: Estimate) -> list[str]:
    sentences = ["The method's ridge is the prior on the weights."] * bool(estimate.weights_sd)
    if count := estimate.open_directions.shape[1]:
        sentences.append(
            f"The moments leave {counted(count, 'direction')} of the weights open. There the prior "
            "alone decides, which widens the posterior: GMM's standard errors leave that out."
        )
    return sentences


def _distance(att: pd.Series) -> str:
    return (
        f"For att the draws lie {significant(abs(att['shift']))} standard errors from GMM's "
        f"estimate, and their interval is {significant(att['width_ratio'])} times as wide."
    )


def _plain(estimate: Estimate, level: float) -> pd.Series | None:
    if estimate.plain is None:
        return None
    row = parameter_table(estimate.plain, level).loc["att", ["mean", "lower", "upper"]]
    return row.rename({"mean": "att"}).rename("plain")
