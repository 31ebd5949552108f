"""A prior on the treated units' mean effect, which counts once however many they are.

The units' fits without it give the likelihood of the mean. That and the prior are both mixtures of
normals, so their product is one too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from bayes_psc._fitting.normal_approximation import native_draws
from bayes_psc._fitting.posterior import Posterior
from bayes_psc._priors.families import Flat, Normal, Priors
from bayes_psc._priors.resolved import Native
from bayes_psc._results.marginal import Marginals
from bayes_psc._results.prior_check import (
    CONFLICT_LEVEL,
    PriorCheck,
    PriorEvidence,
    as_marginal,
    conflict_pvalue,
    effect_conflict,
)
from freq_psc import PanelError
from freq_psc._common.types import Array, Label
from freq_psc._display.rounding import counted
from freq_psc._display.summary import Summary
from freq_psc.seam import Average

_DRAWS = 200_000  # of a PyMC prior: they give the density at each of its components to about 3%
MOST_WARNED = 0.25  # of the weight. A judgement: among many units, a few warnings come by chance


@dataclass(frozen=True, eq=False)
class MeanPrior:
    """The analyst's prior on `att` or on the `relative` effect, as `Marginals.array`."""

    name: str
    array: Array

    @staticmethod
    def split(priors: Priors) -> "tuple[MeanPrior | None, Priors]":
        """Return any prior on the mean, and the priors that each unit's own fit takes."""
        name = "att" if priors.relative is None else "relative"
        if name not in priors.given:
            return None, priors
        # Beside it, a prior on the trend sets the shape alone.
        shaped = replace(priors, att=None, relative=None).on_effect
        of_unit = replace(priors, att=Flat() if shaped else None, relative=None)
        array = _mixture(name, getattr(priors, name))
        return None if array is None else MeanPrior(name, array), of_unit

    def law(self, average: Average) -> Marginals:
        """Return the prior of `att`. A relative effect r is att / |y - att|, as for one unit."""
        if self.name == "att":
            return Marginals(self.array)
        y, (weight, mu, sigma) = average.mean_outcome, self.array
        growth = 1 + np.sign(y) * mu
        if y * (y - average.att) <= 0 or (growth <= 0).any():
            raise PanelError(
                "A prior on the relative effect must be a share, such as -0.05 for 5% lower, and "
                "needs a mean outcome and a counterfactual of one sign. Or put it on att."
            )
        return Marginals(np.array([weight, abs(y) * mu / growth, abs(y) * sigma / growth**2]))


def _mixture(name: str, prior: object) -> Array | None:
    """Return None for a normal prior of the default width, which says nothing."""
    if isinstance(prior, Normal) and all(map(_is_one_number, (prior.mu, prior.sigma))):
        array = np.array([1, prior.mu, prior.sigma], dtype=float).reshape(3, 1, 1)
        return None if prior.sigma is None else array
    if name == "att" and getattr(prior, "owner", None) is not None:
        native = Native("att", np.arange(1), np.eye(1), prior)
        if (draws := native_draws(native, _DRAWS)) is not None:
            return as_marginal(draws[:, 0]).array
    kinds = "Normal(mu, sigma)" + ", Flat() or a proper PyMC distribution" * (name == "att")
    raise PanelError(f"The prior on {name} is for one number. Use {kinds}, not {prior!r}.")


def _is_one_number(value: object) -> bool:
    return not isinstance(value, Mapping) and np.ndim(np.asarray(value)) == 0


def implied_by_trend(fits: Mapping[Label, Posterior], average: Average) -> Marginals | None:
    """Return the prior of the mean, if the units shared one trend that had each fit's prior."""
    arrays = [fits[unit]._prior_evidence["prior"] for unit in average.weights.index]
    if any(array is None for array in arrays):
        return None
    return Marginals(np.tensordot(average.weights.to_numpy(), np.array(arrays), 1))


def updated(prior: Marginals, data: Marginals) -> Marginals:
    """Return the posterior, with the law `data` as the likelihood."""
    (p, m, s), (q, n, t) = prior.array[:, 0, :, None], data.array[:, 0]
    total = s**2 + t**2
    with np.errstate(divide="ignore"):
        log_weights = np.log(p * q) - ((m - n) ** 2 / total + np.log(total)) / 2
    means, variances = n + (m - n) * t**2 / total, (s * t) ** 2 / total
    return Marginals.of(
        softmax(log_weights).ravel(), means.reshape(1, -1), variances.reshape(1, -1)
    )


def law_of(average: Average) -> Marginals:
    return Marginals(average.mixture[:, None])


def mean_evidence(
    given: tuple[str, ...],
    prior: Marginals | None,
    without: Average,
    fits: Mapping[Label, Posterior],
) -> PriorEvidence:
    """Test the mean's prior against the answer `without` priors, and gather the units' tests."""
    data = law_of(without)
    conflicts: dict[str, str] = {}
    p_value = np.nan if prior is None else conflict_pvalue(prior, data)
    if prior is not None and p_value < CONFLICT_LEVEL:
        conflicts = effect_conflict(given, prior, data)
    shares = without.weights[without.weights > 0]
    tested = [unit for unit in shares.index if fits[unit]._checks_priors]
    for name in given:
        units = [unit for unit in tested if name in fits[unit]._prior_evidence["conflicts"]]
        if shares[units].sum() > MOST_WARNED:
            some = f"{len(units):,} of {counted(len(shares), 'unit')}"
            conflicts.setdefault(name, f"it conflicts with the own fits of {some}")
    return PriorEvidence(
        given=given,
        on_effect=prior is not None,
        prior=None if prior is None else prior.array,
        data=data.array,
        p_value=p_value,
        conflicts=conflicts,
    )


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorAverage(Average):
    """The units' mean effect under the analyst's priors, with what those do to it."""

    _law: Marginals
    _evidence: PriorEvidence
    _outcome: str

    @property
    def att(self) -> float:
        """The posterior mean."""
        return float(self._law.mean[0])

    @property
    def att_se(self) -> float:
        """The posterior standard deviation."""
        return float(self._law.sd[0])

    @property
    def mixture(self) -> Array:
        return self._law.array[:, 0]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the equal-tailed interval for `att` with the probability `level`."""
        low, high = self._law.bounds(level)[:, 0]
        return float(low), float(high)

    def prior_check(self, level: float = 0.95) -> PriorCheck:
        """Set the prior of this mean beside the answer without it, with intervals at `level`."""
        row = [self.att, self.att_se, *self.interval(level)]
        return PriorCheck.of(self._evidence, self._law, row, level, self._outcome)

    def _summary(self) -> Summary:
        summary, check = super()._summary(), self.prior_check()
        notes = (*summary.notes, *[check.finding] * check.conflict)
        return replace(summary, facts={**summary.facts, **check.facts}, notes=notes)
