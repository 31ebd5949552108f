"""The result of `bayes_psc.fit_many`, and opening a saved result of either kind."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Unpack

import pandas as pd

from bayes_psc._fitting.fit import restored
from bayes_psc._fitting.posterior import Posterior
from bayes_psc._fitting.run import FitOptions
from bayes_psc._results.record import Record
from bayes_psc._storage.codec import decode, encode, missing_parts
from freq_psc.seam import ManyResult


@dataclass(frozen=True, eq=False, repr=False)
class ManyPosterior(ManyResult[Posterior]):
    """A posterior for each treated unit, as `bayes_psc.fit_many` and `bayes_psc.load` return it.

    Attributes
    ----------
    fits, failures, table, notes, columns, n_jobs, progressbar
        As in the result of `freq_psc.fit_many`, with a `Posterior` for each fit.
    seed : int
        The one that repeats every unit's draws.
    """

    seed: int = 0

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file at `path`, which `bayes_psc.load` opens. The write is atomic."""
        from bayes_psc._storage.many_file import write_units

        shared = {
            "fitted": list(self.fits),
            "failures": self.failures,
            "units": self.table.index,
            "table": self.table.to_dict("list"),
            "notes": self.notes,
            "columns": self.columns,
            "progressbar": self.progressbar,
            "seed": self.seed,
        }
        write_units(map(_to_keep, self.fits.values()), shared, path)


def _to_keep(post: Posterior) -> Record:
    """Leave out the paths and the prior draws, most of a fit's size, if the seed repeats them."""
    if missing_parts(decode(encode(post.options))):
        return post._complete()
    return replace(post._record, densities=post._densities, paths=None, prior=None)


def load(path: str | PathLike[str], **parts: Unpack[FitOptions]) -> Posterior | ManyPosterior:
    """Open a file that the `save` of a fit, or of the result of `fit_many`, wrote.

    A file holds no code. Without your own `bridge`, `instruments`, `trend` function, `extend`
    or PyMC `priors`, a fit's draws, summaries and plots still work. Pass them again to refit it,
    to check it, or to combine several units.

    Parameters
    ----------
    path : str or path
    **parts
        Those arguments of `fit` that the file could not hold.

    Returns
    -------
    Posterior or ManyPosterior

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bayes_psc, freq_psc
    >>> post = bayes_psc.fit(freq_psc.datasets.california(), sampler="exact", seed=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     post.save(path := pathlib.Path(folder) / "fit.nc")
    ...     bayes_psc.load(path).interval() == post.interval()
    True
    """
    from bayes_psc._storage import many_file, netcdf

    with netcdf.opened(path) as tree:
        if not many_file.holds_units(tree):
            records, shared = [netcdf.record_of(tree)], None
        else:
            records, shared = many_file.read_units(tree)
    posteriors = [restored(record, parts) for record in records]
    if shared is None:
        return posteriors[0]
    return ManyPosterior(
        dict(zip(shared["fitted"], posteriors, strict=True)),
        shared["failures"],
        pd.DataFrame(shared["table"], shared["units"]),
        shared["notes"],
        shared["columns"],
        progressbar=shared["progressbar"],
        seed=shared["seed"],
    )
