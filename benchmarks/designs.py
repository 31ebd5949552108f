"""The panels that the calibration benchmarks run on."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from freq_psc import Panel


def placebo_panels(folder: Path) -> Iterator[tuple[str, Panel]]:
    """Yield each no-effect case of placebo_cases.csv, with its panel's name."""
    cases = pd.read_csv(folder / "placebo_cases.csv", dtype=str)
    for name, group in cases.groupby("panel"):
        table = pd.read_csv(folder / f"placebo_{name}.csv", index_col="time")
        for case in group.itertuples():
            donors = case.donors.split("|")
            yield (
                name,
                Panel.from_wide(table, treated=case.treated, start=case.start, donors=donors),
            )


@dataclass(frozen=True)
class Persistent:
    """A short factor panel with AR(1) noise of unit variance in every unit.

    Three factors are random walks with drift. Each donor follows one, the treated unit their
    mean, and each proxy one of them in turn.
    """

    n_pre: int = 30
    n_post: int = 10
    ar: float = 0.5
    n_proxies: int = 9
    heavy_tails: bool = False  # Student-t innovations with 3 degrees of freedom
    growing: bool = False  # the level grows fivefold, and the noise in proportion
    proxy_strength: float = 1.0  # scales the proxies' loadings on the factors' movements
    effect: str = "none"  # or "step", "ramp"
    size: float = 0.0  # the mean effect

    def panel(self, rng: np.random.Generator) -> Panel:
        n, burn = self.n_pre + self.n_post, 100
        moves = np.cumsum(0.2 + rng.standard_normal((n, 3)), axis=0)
        loadings = np.vstack(
            [np.full(3, 1 / 3), np.eye(3), np.resize(np.eye(3), (self.n_proxies, 3))]
        )
        loadings[4:] *= self.proxy_strength
        shape = (n + burn, len(loadings))
        shocks = (
            rng.standard_t(3, shape) / np.sqrt(3)
            if self.heavy_tails
            else rng.standard_normal(shape)
        )
        noise = lfilter([np.sqrt(1 - self.ar**2)], [1, -self.ar], shocks, axis=0)[burn:]
        values = 30 + moves @ loadings.T + noise
        if self.growing:
            values *= np.geomspace(1, 5, n)[:, None]
        ramp = np.arange(1, self.n_post + 1) * 2 / (self.n_post + 1)
        values[self.n_pre :, 0] += self.size * (ramp if self.effect == "ramp" else 1)
        return Panel.from_wide(pd.DataFrame(values), treated=0, start=self.n_pre, donors=[1, 2, 3])
