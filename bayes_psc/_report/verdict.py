"""From what every check says to one verdict. docs/verdict.md gives the rules."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayes_psc._report.document import TONES, Reason, Tone, Verdict
from freq_psc._display.rounding import Rounded

MOST_REASONS = 3  # that fit on a phone's first screen
COMPUTATION = "the computation"


@dataclass(frozen=True)
class Point(Reason):
    """What one check says of the finding.

    Attributes
    ----------
    topic : str
        A few words that name it where there is no room for the sentence.
    rule : str
        A stable name for the check, by which `benchmarks/verdicts.py` scores it.
    stress : bool
        Whether it comes from a sensitivity analysis.
    always_shown : bool
        Whether the first screen gives the whole sentence, however many others there are.
    """

    topic: str
    rule: str = ""
    stress: bool = False
    always_shown: bool = False

    @property
    def adverse(self) -> bool:
        return self.tone in ("caution", "fail")


def verdict(checks: Sequence[Point], effect: Rounded, stressed: bool) -> Verdict:
    """Let the worst point decide, and leave no doubt unmentioned."""
    ranked = sorted(
        checks, key=lambda p: (TONES.index(p.tone), not (p.adverse and p.topic == COMPUTATION))
    )
    worst = ranked[0] if ranked else Point("info", "", "")
    shown = [point for point in ranked if point.always_shown]
    others = [point for point in ranked if not point.always_shown]
    room = MOST_REASONS - bool(shown)
    adverse = [point for point in others if point.adverse]
    reasons: list[Reason] = [*adverse]
    if len(adverse) > room:
        reasons[room - 1 :] = [_gathered(adverse[room - 1 :])]
    if not effect.sign:
        reasons.append(_bounds(effect))
    if not stressed:
        reasons.append(Reason("info", "The stress tests of its assumptions were not run."))
    reasons += [point for point in others if not point.adverse]
    if len(reasons) + len(shown) < 2:
        reasons.append(Reason("info", "The finding rests on the model's own interval alone."))
    reasons = sorted([*shown, *reasons[:room]], key=lambda reason: TONES.index(reason.tone))
    return Verdict(*_grade(worst, bool(effect.sign), stressed), tuple(reasons))


def _grade(worst: Point, clear: bool, stressed: bool) -> tuple[Tone, str, str]:
    if worst.tone == "fail" and worst.topic == COMPUTATION:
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
