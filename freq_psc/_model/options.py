"""The model options that both `fit` functions share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from freq_psc._errors import PanelError, check_choice, check_count, check_names
from freq_psc._model.bridges import as_bridge


@dataclass(frozen=True, eq=False)
class Options:
    """Checked arguments of `freq_psc.fit`, which documents them."""

    moments: str = "two_stage"
    weighting: Any = "identity"
    cov: str = "hac"
    lags: int | None = None
    trend: Any = "constant"
    intercept: bool = False
    covariate_effects: str = "unit"
    bridge: Any = "linear"
    effect: str = "difference"
    proxy_components: int | str | None = "auto"
    instruments: Any = None
    period_weights: Any = None

    def __post_init__(self) -> None:
        check_choice("moments", self.moments, ("two_stage", "joint"))
        check_choice("cov", self.cov, ("hac", "hc"))
        check_choice("covariate_effects", self.covariate_effects, ("unit", "shared"))
        check_choice("effect", self.effect, ("difference", "ratio"))
        if isinstance(self.weighting, str):
            check_choice("weighting", self.weighting, ("identity", "2sls", "efficient"))
        if self.lags is not None:
            check_count("lags", self.lags)
            if self.cov == "hc" and self.lags:
                raise PanelError('lags applies to "hac", not to "hc". Leave one of them out.')
        if self.proxy_components not in ("auto", None):
            check_count("proxy_components", self.proxy_components, 1)
        if not isinstance(self.intercept, bool | np.bool_):
            raise PanelError(f"intercept must be True or False, not {self.intercept!r}.")
        if self.instruments is not None and not callable(self.instruments):
            raise PanelError("instruments must be a function g(Z) that returns a matrix.")
        if as_bridge(self.bridge) != "exp" and self.effect == "ratio":
            raise PanelError('effect="ratio" needs bridge="exp".')

    @property
    def weighting_name(self) -> str:
        return self.weighting if isinstance(self.weighting, str) else "matrix"


def make_options(given: Mapping[str, Any]) -> Options:
    """Check keyword arguments that are passed on to `fit`."""
    check_names(given, Options.__dataclass_fields__, "a model option")
    return Options(**given)
