"""Print seeded results of every method, to compare two commits.

    PYTHONPATH=TREE python tools/seeded_results.py > TREE.txt

A change that should move no number leaves the two files equal. It uses public names alone.
"""

import warnings
from collections.abc import Iterator

import numpy as np

import bayes_psc
import freq_psc

EXACT = {"sampler": "exact", "draws": 200, "seed": 1, "progressbar": False}
DONORS = ["Utah", "Nevada", "Montana", "Colorado", "Connecticut"]


def cases() -> Iterator[tuple[str, freq_psc.Panel, dict]]:
    table = freq_psc.datasets.california_table()
    for name, donors in {"named": DONORS, "auto": "auto", "all": "all"}.items():
        panel = freq_psc.Panel.from_wide(table, treated="California", start=1989, donors=donors)
        yield name, panel, {}
        yield f"{name}, single proxy", panel, {"method": "single_proxy"}
    group = freq_psc.Panel.from_wide(
        table, treated=["Ohio", "Iowa"], combine="sum", start=1989, donors="all"
    )
    yield "group", group, {"trend": "linear"}
    plain = freq_psc.simulate(seed=1).panel
    for method in ("doubly_robust", "weighting"):
        yield method, plain, {"method": method}
    for method in ("surrogate", "surrogate_post"):
        yield method, freq_psc.simulate(design="surrogate", seed=1).panel, {"method": method}


def show(name: str, *values: object) -> None:
    print(name, *(f"{value:.7g}" for value in np.hstack(values)))


def main() -> None:
    for name, panel, options in cases():
        gmm = freq_psc.fit(panel, **options)
        show(f"{name}, GMM:", gmm.att, gmm.att_se, gmm.weights.iloc[:3])
        post = bayes_psc.fit(panel, **options, **EXACT)
        last = post.counterfactual_path().iloc[-1]
        show(f"{name}, posterior:", post.att, post.interval(), last["predicted_upper"])
        if name in ("named", "all"):
            show(f"{name}, baselines:", freq_psc.compare(gmm).table["att"].dropna())
            show(f"{name}, placebos:", freq_psc.placebo_in_space(gmm, progressbar=False).p_value)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
