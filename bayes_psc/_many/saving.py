"""What a file keeps of several units' or cells' posteriors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import pandas as pd

from bayes_psc._fitting.posterior import Posterior
from bayes_psc._results.record import Record
from bayes_psc._storage.codec import decode, encode, missing_parts
from freq_psc.seam import ManyResult


def save_fits(many: ManyResult[Posterior], path: str | PathLike[str], **more: object) -> None:
    """Write the fits, the fields of `ManyResult`, and `more`."""
    from bayes_psc._storage.many_file import write_units

    shared = {
        "fitted": list(many.fits),
        "failures": many.failures,
        "units": many.table.index,
        "table": many.table.to_dict("list"),
        "notes": many.notes,
        "columns": many.columns,
        "progressbar": many.progressbar,
    }
    write_units(map(_to_keep, many.fits.values()), shared | more, path)


def result_fields(shared: Mapping[str, Any], posteriors: Sequence[Posterior]) -> dict[str, Any]:
    """Return the fields of `ManyResult`, from what `save_fits` wrote."""
    return {
        "fits": dict(zip(shared["fitted"], posteriors, strict=True)),
        "table": pd.DataFrame(shared["table"], shared["units"]),
        **{name: shared[name] for name in ("failures", "notes", "columns", "progressbar")},
    }


def _to_keep(post: Posterior) -> Record:
    """Leave out the paths and the prior draws, most of a fit's size, if the seed repeats them."""
    if missing_parts(decode(encode(post.options))):
        return post._complete()
    record = replace(post._record, densities=post._densities, marginals=post._all_marginals)
    return replace(record, paths=None, prior=None)
