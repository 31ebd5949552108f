"""The file format. docs/saving.md describes it.

A later format gets a higher `FORMAT`, and `record_of` keeps opening the earlier ones.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike

import xarray as xr

from bayes_psc._results.datasets import groups
from bayes_psc._results.record import Record
from bayes_psc._sampling.target import Settings
from bayes_psc._storage.atomic import replacing
from bayes_psc._storage.codec import decode, encode
from freq_psc import PanelError
from freq_psc._common.files import check_file
from freq_psc._common.types import Array
from freq_psc.seam import Options, panel_state, restore_panel

FORMAT = 2
MAX_BYTES = 4 * 2**30
_PLAIN = ("labels", "facts", "notes", "versions", "noise_controls", "automatic_noise", "dimensions")
_PATHS = ("effect", "counterfactual", "predicted")


def write(record: Record, path: str | PathLike[str]) -> None:
    """Write a record whose densities are complete."""
    write_tree(contents(record), path)


def contents(record: Record) -> dict[str, xr.Dataset]:
    """Return a record's groups by name."""
    specification, cells = panel_state(record.panel)
    specification |= {name: vars(getattr(record, name)) for name in ("options", "settings")}
    specification |= {name: getattr(record, name) for name in _PLAIN}
    text = json.dumps({name: encode(part) for name, part in specification.items()})
    values = (("series", "period", "unit"), cells)
    constant = xr.Dataset({"values": values}, attrs={"specification": text})
    return groups(record) | {"constant_data": constant}


def write_tree(
    parts: Mapping[str, xr.Dataset],
    path: str | PathLike[str],
    attrs: Mapping[str, str | int] | None = None,
) -> None:
    """Write groups, compressed and with checksums, under a root with these attributes."""
    for group in parts.values():
        for variable in group.data_vars.values():
            variable.encoding = {"zlib": True, "complevel": 1, "fletcher32": True}
    root = xr.Dataset(attrs={"bayes_psc_format": FORMAT, **(attrs or {})})
    with replacing(path) as temporary:
        xr.DataTree.from_dict({**parts, "/": root}).to_netcdf(temporary, engine="h5netcdf")


@contextmanager
def opened(path: str | PathLike[str]) -> Iterator[xr.DataTree]:
    """Open a saved file. Any failure to read it, also in the block, is a `PanelError`."""
    file = check_file(path, MAX_BYTES)
    with file.open("rb") as stream:
        if stream.read(8) != b"\x89HDF\r\n\x1a\n":
            raise PanelError(f"{path} is not a saved fit: it is no NetCDF-4 file.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
            version = tree.attrs.get("bayes_psc_format")
            if version is None:
                raise PanelError(f"{path} was not written by Posterior.save. Try ArviZ or xarray.")
            if version > FORMAT:
                raise PanelError(
                    f"{path} has format {version}, which is newer than this release's {FORMAT}. "
                    "Upgrade bayes-psc."
                )
            if tree.nbytes > MAX_BYTES:
                raise PanelError(f"{path} unpacks to more than the limit of {MAX_BYTES:,} bytes.")
            yield tree
    except PanelError:
        raise
    except Exception as error:
        raise PanelError(
            f"{path} is truncated or damaged ({error!s:.120}). Copy it again, or refit."
        ) from error


def record_of(tree: xr.DataTree) -> Record:
    """Undo `contents`, with `Missing` in place of the user's own functions."""

    def arrays(group: str) -> dict[str, Array]:
        variables = tree[group].data_vars if group in tree else {}
        return {name: variable.values for name, variable in variables.items()}

    parts = json.loads(tree["constant_data"].attrs["specification"])
    spec = {name: decode(part) for name, part in parts.items()}
    draws = arrays("posterior") | arrays("posterior_predictive") | arrays("predictions")
    prior = arrays("prior") | arrays("prior_predictive")
    for variables in (draws, prior):
        variables.pop("outcome", None)  # `groups` adds it up from the paths
    paths = {name: draws.pop(name) for name in _PATHS if name in draws}
    likelihood = arrays("quasi_likelihood") or arrays("log_likelihood")  # its name in format 1
    return Record(
        panel=restore_panel(spec, arrays("constant_data")["values"]),
        options=Options(**spec["options"]),
        settings=Settings(**spec["settings"]),
        paths=paths or None,
        prior=prior or None,
        draws=draws,
        densities={
            "log_prior": arrays("log_prior")["priors"],
            "log_likelihood": likelihood["proxy_moments"],
        },
        stats=arrays("sample_stats"),
        **{name: spec[name] for name in _PLAIN if name in spec},
    )
