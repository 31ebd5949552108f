"""Placebos for a posterior."""

from collections.abc import Sequence
from functools import partial

from bayes_psc._fitting.posterior import Posterior, check_posterior
from bayes_psc.sensitivity._analysis import refit
from freq_psc import Panel
from freq_psc._common.types import Label
from freq_psc.seam import Period, Placebos, estimate_of, in_space, in_time, run_placebos, suited


def placebo_in_time(
    post: Posterior,
    starts: Sequence[Period] | None = None,
    *,
    level: float = 0.95,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Placebos:
    """Refit with earlier starts, on the pre periods alone, as `freq_psc.placebo_in_time` does.

    Terms that `extend` added are about the real effect, so the placebos leave them out.

    Parameters
    ----------
    post : Posterior
    starts : periods, optional
        By default, up to ten over the second half of the pre periods.
    level : float
        Of the intervals.
    n_jobs : int, optional
        joblib's workers.
    progressbar : bool

    Returns
    -------
    Placebos

    References
    ----------
    Abadie, Diamond and Hainmueller (2015), "Comparative politics and the synthetic control
    method".

    Examples
    --------
    >>> import bayes_psc, freq_psc
    >>> panel = freq_psc.datasets.california().replace(donors="all")
    >>> post = bayes_psc.fit(panel, sampler="exact", seed=1)
    >>> found = bayes_psc.sensitivity.placebo_in_time(post, [1980, 1984], progressbar=False)
    >>> list(found.table.index), found.rank
    ([1980, 1984], 1)
    """
    check_posterior(post)
    cases = in_time(estimate_of(post.gmm), starts)
    return run_placebos(post, partial(_pretended, post), cases, level, n_jobs, progressbar)


def placebo_in_space(
    post: Posterior,
    units: Sequence[Label] | None = None,
    *,
    level: float = 0.95,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Placebos:
    """Pretend that each control unit was treated, as `freq_psc.placebo_in_space` does.

    Under ``noise="controls"`` the interval is learned from such placebos, so that most of them
    cover zero by construction. Terms that `extend` added are left out.

    Parameters
    ----------
    post : Posterior
    units : labels, optional
        The controls to pretend, or for a treated group a list of labels for each placebo. By
        default every control, or with ``donors="all"`` or a group up to 40 placebos.
    level : float
        Of the intervals.
    n_jobs : int, optional
        joblib's workers.
    progressbar : bool

    Returns
    -------
    Placebos

    References
    ----------
    Abadie, Diamond and Hainmueller (2010), "Synthetic control methods for comparative case
    studies".

    Examples
    --------
    >>> import bayes_psc, freq_psc
    >>> panel = freq_psc.datasets.california().replace(donors="all")
    >>> post = bayes_psc.fit(panel, sampler="exact", seed=1)
    >>> found = bayes_psc.sensitivity.placebo_in_space(post, ["Utah", "Ohio"], progressbar=False)
    >>> found.n_fitted, found.independent
    (2, False)
    """
    check_posterior(post)
    cases = in_space(estimate_of(post.gmm), units, learned=post.noise == "controls")
    return run_placebos(post, partial(_pretended, post), cases, level, n_jobs, progressbar)


def _pretended(post: Posterior, panel: Panel) -> Posterior:
    named = suited(estimate_of(post.gmm).options, panel).weighting_proxies
    return refit(post, panel, extend=None, weighting_proxies=named)
