"""From every check's outcome to one verdict. docs/command.md gives the rules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bayes_psc._report.document import TONES, Reason, Tone, Verdict
from bayes_psc._report.evidence import PLAIN, SDID, Evidence
from freq_psc._display.rounding import Rounded

MOST_REASONS = 3
_COMPUTATION = "the computation"
_FATAL_FLAGS = ("absurd_fit", "poor_fit")
# A flag's own finding is for analysts, who know what donors and proxies are.
_FLAGS = {
    "absurd_fit": "The expected level swings far more than any comparison unit, which is absurd.",
    "autocorrelation": "Chance gaps linger, so the result is probably less sure than stated.",
    "negative_counts": "The expected level falls below zero at times, which a count cannot.",
    "overidentification": "The comparison units give conflicting evidence on the expected level.",
    "poor_fit": "The comparison tracked the outcome poorly even before the intervention.",
    "stationarity": "The comparison drifted from the outcome even before the intervention.",
    "thin_overlap": "Few periods before the intervention resemble those after it.",
    "trend_misfit": "The effect changes over time in a way that the model does not follow.",
    "weak_proxies": "The data say little about which comparison units to trust.",
    "weak_surrogate_proxies": "The series that trace the effect carry only a faint signal of it.",
    "weighting_disagrees": "The size of the effect depends on a technical choice in the method.",
}
# What each analysis puts in doubt, the most telling first.
_TOPICS = {
    "placebo_in_space": "tests on untreated units",
    "specification_curve": "other ways to set up the analysis",
    "placebo_in_time": "tests on earlier dates",
    "drift": "a drift of the comparison",
    "spillover": "spillover to the comparison units",
    "proxy_violation": "shocks shared with the comparison units",
    "prior_sweep": "the prior assumptions",
    "power_scaling": "the prior assumptions",
    "contraction": "the prior assumptions",
    "power": "the size of effect that could be detected",
}


@dataclass(frozen=True)
class Point(Reason):
    """A reason, with a few words that name it where there is no room for the sentence."""

    topic: str
    stress: bool = False  # whether it comes from a sensitivity analysis

    @property
    def adverse(self) -> bool:
        return self.tone in ("caution", "fail")


def points(evidence: Evidence) -> list[Point]:
    """Return what each check says of the finding. Among equals, the more telling comes first."""
    stress = list(_analyses(evidence))
    return [
        *stress[:2],
        *_sdid(evidence),
        *stress[2:],
        *_plain(evidence),
        *_flags(evidence),
        *_robust_set(evidence),
        *_computation(evidence),
    ]


def verdict(checks: Sequence[Point], effect: Rounded, stressed: bool) -> Verdict:
    """Let the worst point decide, and leave no doubt unmentioned."""
    ranked = sorted(
        checks, key=lambda p: (TONES.index(p.tone), not (p.adverse and p.topic == _COMPUTATION))
    )
    worst = ranked[0] if ranked else Point("info", "", "")
    adverse = [point for point in ranked if point.adverse]
    reasons: list[Reason] = [*adverse]
    if len(adverse) > MOST_REASONS:
        reasons[MOST_REASONS - 1 :] = [_gathered(adverse[MOST_REASONS - 1 :])]
    if not effect.sign:
        reasons.append(_bounds(effect))
    if not stressed:
        reasons.append(Reason("info", "The stress tests of its assumptions were not run."))
    reasons += [point for point in ranked if not point.adverse]
    if len(reasons) < 2:
        reasons.append(Reason("info", "The finding rests on the model's own interval alone."))
    tone, label, meaning = _grade(worst, bool(effect.sign), stressed)
    return Verdict(tone, label, meaning, tuple(reasons[:MOST_REASONS]))


def _grade(worst: Point, clear: bool, stressed: bool) -> tuple[Tone, str, str]:
    if worst.tone == "fail" and worst.topic == _COMPUTATION:
        return "fail", "not reliable", "Do not use these numbers until the fit is repaired."
    if not clear:
        if worst.tone == "fail":
            return "fail", "inconclusive", "The checks disagree, so this settles nothing."
        if worst.tone == "caution":
            return "caution", "no clear effect", "There may still be one, and doubts remain."
        return "info", "no clear effect", "That does not prove that there was none."
    if worst.tone == "fail":
        return "fail", "fragile", "The checks disagree. Do not rely on this result alone."
    if not stressed:
        tone: Tone = "caution" if worst.adverse else "info"
        return tone, "not stress-tested", "Treat the result as provisional."
    if worst.adverse:
        return "caution", "holds with reservations", "No check overturns it, but doubts remain."
    return (
        "pass",
        "robust",
        "It passed every check, though no check can rule out another cause.",
    )


def _gathered(adverse: Sequence[Point]) -> Reason:
    *others, last = dict.fromkeys(point.topic for point in adverse)
    topics = f"{', '.join(others)} and {last}" if others else last
    return Reason(adverse[0].tone, f"Further doubts, set out below, concern {topics}.")


def _bounds(effect: Rounded) -> Reason:
    fall, rise = effect.text(-effect.lower), effect.text(effect.upper)
    text = f"A decrease of up to {fall}, or an increase of up to {rise}, would also fit the data."
    return Reason("info", text)


def _analyses(evidence: Evidence) -> Iterator[Point]:
    results = evidence.analyses.results if evidence.analyses else {}
    for name in sorted(results, key=[*_TOPICS, *results].index):
        topic = _TOPICS.get(name, "a further analysis")
        yield Point(results[name].outcome, results[name].reason, topic, stress=True)


def _sdid(evidence: Evidence) -> Iterator[Point]:
    if other := evidence.all_estimates.get(SDID):
        tone, remark = _against(evidence.effect(), other)
        text = f"A standard alternative method {remark.format(other.estimate)}."
        yield Point(tone, text, "other methods")


def _plain(evidence: Evidence) -> Iterator[Point]:
    """The plain estimator's own interval is too narrow to judge by."""
    if other := evidence.own_estimates.get(PLAIN):
        effect = evidence.effect()
        near = effect.lower <= other.mean <= effect.upper
        remark = "a compatible" if near else "quite another"
        text = f"A simpler version of the method gives {remark} estimate, {other.estimate}."
        yield Point("pass" if near else "caution", text, "other methods")


def _against(effect: Rounded, other: Rounded) -> tuple[Tone, str]:
    """Two estimates conflict where each lies outside the other's interval."""
    inside = effect.lower <= other.mean <= effect.upper
    if not inside and not other.lower <= effect.mean <= other.upper:
        opposed = effect.sign * other.sign < 0
        return "fail" if opposed else "caution", "disagrees: it puts the effect at {}"
    if other.sign and not effect.sign:
        return "caution", "does find an effect, of {}"
    if not inside:
        return "info", "gives {}, but is too imprecise to confirm or contradict this"
    if effect.sign and not other.sign:
        return "pass", "gives a compatible estimate, {}, though alone it could not rule out zero"
    return (
        "pass",
        "agrees, with an estimate of {}" if effect.sign else "finds no clear effect either",
    )


def _flags(evidence: Evidence) -> Iterator[Point]:
    warned = [flag for flag in evidence.flags if flag.severity == "warning"]
    for flag in warned:
        text = _FLAGS.get(flag.code, flag.finding)
        yield Point("fail" if flag.code in _FATAL_FLAGS else "caution", text, "the fit")
    if evidence.diagnostics.value and not warned:
        yield Point("pass", "The routine checks of the fit raised no warning.", "the fit")


def _robust_set(evidence: Evidence) -> Iterator[Point]:
    """The Anderson-Rubin set speaks only where it contradicts the posterior."""
    confidence_set, topic = evidence.robust_set.value, "the strength of the comparison"
    if confidence_set is None:
        return
    if not confidence_set.pieces:
        text = "A stricter test finds that the comparison units contradict each other."
        yield Point("caution", text, topic)
    elif evidence.effect().sign and 0 in confidence_set:
        text = "A stricter test, which trusts the comparison units less, cannot rule out zero."
        yield Point("caution", text, topic)


def _computation(evidence: Evidence) -> Iterator[Point]:
    post, check = evidence.post, evidence.check.value
    if post._problems:
        text = "The computation has not settled, so a longer run may give other numbers."
        yield Point("fail", text, _COMPUTATION)
    elif check is None:
        return
    elif check.table["cause"].isin(["sampler", "likelihood"]).any():
        text = "A second way to compute the estimate disagrees, for no good reason."
        yield Point("fail", text, _COMPUTATION)
    elif (cause := check.table.at["att", "cause"]) == "prior":
        text = "The result rests in part on assumptions made beforehand, not on the data alone."
        yield Point("caution", text, "the prior assumptions")
    elif cause == "curvature":
        text = "The data pin the model down so loosely that two ways to compute it differ."
        yield Point("caution", text, _COMPUTATION)
    else:
        yield Point("pass", "A second way to compute the estimate agrees with it.", _COMPUTATION)
