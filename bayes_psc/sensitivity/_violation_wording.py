"""What a violation's tipping points mean, in words. The first figure is always a size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bayes_psc.sensitivity._tipping import Tipping
from freq_psc._common.status import Status
from freq_psc._common.types import Label
from freq_psc._display.rounding import level_text, percent, significant

Judgement = tuple[Status, str]  # an outcome and its reason
Reasoner = Callable[[Tipping, bool], Judgement]  # given the size, and whether the margin is narrow

# A bias of under a tenth of the effect would tip the interval. `benchmarks/verdicts.py rules`
# measures how much more often that is so of false findings than of true ones.
NARROW = 0.1
_SLIGHT, _STRONG = 0.1, 0.5  # Cohen's (1988) small and large correlations
UNCLEAR: Judgement = ("info", "There is no clear effect to overturn.")
_BY_PRIOR = "Under a {} large enough to cancel the effect, only the prior would keep it clear."


@dataclass(frozen=True)
class Kind:
    """A violation's words. `sized` is a violation of the size that `write` gives."""

    title: str
    meaning: str
    sized: str
    write: Callable[[float], str] = percent


PROXY = Kind(
    "Proxy violation",
    "the correlation of a proxy's noise with the residual",
    "correlations of {} between the proxies' noise and the residual, all the worst way,",
    significant,
)
SPILLOVER = Kind(
    "Spillover",
    "a control's spillover as a share of the effect",
    "a spillover of {} of the effect to each control in doubt",
)
DRIFT = Kind(
    "Drift",
    "the counterfactual's relative drift by the last period",
    "a steady drift to {} of the counterfactual by the last period",
)


def finding(kind: Kind, size: Tipping, scale: Tipping, worst: float, level: float) -> str:
    """Give the size, then the prior's standard deviation, each named for what it is."""
    interval = f"the {level_text(level)} interval"
    if not size.size:
        return f"T{interval[1:]} includes zero even with no {kind.title.lower()}."
    violation = kind.sized.format(kind.write(size.size))
    known = f"would bring {interval} to zero" if size.reached else f"would leave {interval} clear"
    known += ", because of the prior on the effect" * size.by_prior
    unknown = "takes" if scale.reached else "takes more than"
    text = (
        f"{violation[0].upper()}{violation[1:]} {known}; with size and direction unknown, to reach "
        f"zero {unknown} a prior standard deviation of {kind.write(scale.size)}"
    )
    if kind is SPILLOVER and worst < size.size and percent(worst) != percent(size.size):
        text += f", and with each control moved the worst way, a size of {percent(worst)}"
    return f"{text}."


def proxy_reason(size: Tipping, narrow: bool) -> Judgement:
    degree = "slight" if size.size < _SLIGHT else "strong" if size.size > _STRONG else "moderate"
    return _judge(size, narrow, f"a {degree} sharing of local shocks with the comparison units")


def drift_reason(size: Tipping, narrow: bool) -> Judgement:
    if size.by_prior:
        return "info", _BY_PRIOR.format("drift")
    supposed = f"an unseen drift of {percent(size.size)} in the comparison by the last period"
    return _judge(size, narrow, supposed)


def spillover_reason(
    size: Tipping, narrow: bool, *, raised: bool, named: Sequence[Label] | None, share: float | None
) -> Judgement:
    """Pass only for `named` controls: a shift of them all looks exactly like an effect."""
    if size.by_prior:
        return "info", _BY_PRIOR.format("spillover")
    units = "every comparison unit" if named is None else "the comparison units named"
    moved = f"{'raised' if raised else 'lowered'} {units} by {percent(size.size)} of the effect"
    if not size.reached:
        reason = f"The effect would stay clear had the intervention also {moved}."
        return "info" if named is None else "pass", reason
    reason = f"The effect would no longer be clear had the intervention also {moved}"
    if share is not None:
        reason += f" (or each by {percent(share)} of its own level)"
    if named is None:
        return "caution" if narrow else "info", f"{reason}, which no data can rule out."
    return "pass" if size.size > 1 else "caution" if narrow else "info", f"{reason}."


def _judge(size: Tipping, narrow: bool, supposed: str) -> Judgement:
    if not size.reached:
        return "pass", f"The effect stays clear even with {supposed}."
    if narrow:
        return "caution", f"The effect would no longer be clear with {supposed}."
    return "pass", f"To make the effect unclear would take {supposed}."
