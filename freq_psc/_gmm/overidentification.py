"""Hansen's J test."""

from dataclasses import dataclass

from scipy.special import chdtrc

from freq_psc._common.errors import PanelError
from freq_psc._gmm.solve import Solution, solve
from freq_psc._model.design import Design


@dataclass(frozen=True)
class JTest:
    """Hansen's test of the overidentifying restrictions. Where undefined, `reason` says why."""

    stat: float
    df: int
    pvalue: float
    reason: str | None = None

    def __str__(self) -> str:
        if self.reason is not None:
            return f"undefined: {self.reason}"
        return f"{self.stat:.3g} on {self.df} df, p = {self.pvalue:.3g}"


def hansen_j(design: Design, solution: Solution) -> JTest:
    """Compute J from the two-step efficient fit, whatever the design's own weighting."""
    nan = float("nan")
    try:
        if design.options.weighting_name != "efficient":
            solution = solve(design, "efficient")
    except PanelError as error:
        return JTest(nan, 0, nan, f"the efficient fit that it needs failed. {error}")
    df = len(solution.root) - design.identified.shape[1]
    if df == 0:
        return JTest(nan, 0, nan, "the model is exactly identified, so no moment is left to test.")
    if df + design.form.trend.start >= len(design.proxies.values):
        return JTest(nan, 0, nan, "there are as many moments as periods. Set proxy_components.")
    stat = len(solution.residuals) * solution.objective
    return JTest(stat, df, float(chdtrc(df, stat)))
