"""The file format. docs/saving.md describes it.

A later format gets a higher `FORMAT`, and `record_of` keeps opening the earlier ones.
"""

import io
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from bayes_psc._results.datasets import file_groups, marginal_variables, saved_marginals
from bayes_psc._results.record import Record
from bayes_psc._results.unused_donors import without_unused
from bayes_psc._sampling.target import Settings
from bayes_psc._storage.codec import decode, encode
from freq_psc import PanelError
from freq_psc._common.files import FileMemoryError, check_file
from freq_psc._common.types import Array
from freq_psc._common.writing import check_destination, write_file
from freq_psc.seam import Options, PanelState

FORMAT = 3
MAX_BYTES = 4 * 2**30
_PLAIN = (
    "labels",
    "facts",
    "notes",
    "versions",
    "noise_controls",
    "automatic_noise",
    "dimensions",
    "separate_weights",
    "prior_evidence",
)
_WORKING_BYTES = 2**26  # for HDF5's caches and buffers, beside the arrays themselves
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_NO_MEMORY = re.compile(r"(?i)alloc|out of memory|failed to map segment|start new thread")
_PATHS = ("effect", "counterfactual", "predicted")


def write(record: Record, path: str | PathLike[str]) -> None:
    """Write a record whose densities are complete."""
    write_tree(contents(record), path)


def contents(record: Record) -> dict[str, xr.Dataset]:
    """Return a record's groups by name."""
    state = PanelState.of(record.panel)
    specification, cells = dict(state.description), state.values
    specification |= {name: vars(getattr(record, name)) for name in ("options", "settings")}
    specification |= {name: getattr(record, name) for name in _PLAIN}
    text = json.dumps({name: encode(part) for name, part in specification.items()})
    values = (("series", "period", "unit"), cells)
    constant = xr.Dataset(
        {"values": values} | marginal_variables(record), attrs={"specification": text}
    )
    return file_groups(record) | {"constant_data": constant}


def write_tree(
    parts: Mapping[str, xr.Dataset],
    path: str | PathLike[str],
    attrs: Mapping[str, str | int] | None = None,
) -> None:
    """Write groups, compressed and with checksums, under a root with these attributes."""
    check_destination(path)
    for group in parts.values():
        _check_labels(group, path)
        for variable in group.data_vars.values():
            variable.encoding = {"zlib": True, "complevel": 1, "fletcher32": True}
    size = sum(group.nbytes for group in parts.values())
    if size > MAX_BYTES:
        raise PanelError(
            f"The draws pass the limit of {MAX_BYTES:,} bytes that a file may hold. Fit with fewer "
            "draws= or chains=."
        )
    root = xr.Dataset(attrs={"bayes_psc_format": FORMAT, **(attrs or {})})
    # HDF5 crashes the interpreter after a write that fails, so it writes only to memory.
    _require_memory(size, f"save {path}")
    image = io.BytesIO()
    xr.DataTree.from_dict({**parts, "/": root}).to_netcdf(image, engine="h5netcdf")
    write_file(path, image.getvalue())  # a view, held by a traceback, can crash the collector


def _check_labels(group: xr.Dataset, path: str | PathLike[str]) -> None:
    texts = [name for one in group.coords.values() if one.dtype.kind in "OU" for name in one.values]
    for label in map(str, [*group.variables, *texts]):
        if character := _UNSTORABLE.search(label):
            raise PanelError(
                f"Cannot write {path}: the name {label!r} holds the character {character[0]!r} "
                "(a NUL, or invalid Unicode), which NetCDF cannot store. Rename it, and fit again."
            )


def _require_memory(size: int, task: str) -> None:
    """Raise `MemoryError` unless so many bytes can be had. The pages are never touched."""
    try:
        np.empty(size + _WORKING_BYTES, dtype=np.uint8)
    except MemoryError:
        needed = (size + _WORKING_BYTES) / 2**20
        raise FileMemoryError(
            f"There is not enough memory to {task}: it needs about {needed:,.0f} MiB. Free some."
        ) from None


@contextmanager
def opened(path: str | PathLike[str]) -> Iterator[xr.DataTree]:
    """Open a saved file.

    A failure to read it, also in the block, is a `PanelError`, unless memory ran out.
    """
    file = check_file(path, MAX_BYTES)
    with file.open("rb") as stream:
        if stream.read(8) != b"\x89HDF\r\n\x1a\n":
            raise PanelError(f"{path} is not a saved fit: it is no NetCDF-4 file.")
    task = f"load {path}"
    try:
        _require_memory(0, task)
        _require_memory(_unpacked_size(file, path), task)
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
            yield tree
    except (PanelError, FileMemoryError):
        raise
    except Exception as error:
        said = _NO_MEMORY.search(str(error)) and not isinstance(error, KeyError | ValueError)
        if said or isinstance(error, MemoryError):
            raise FileMemoryError(f"There is not enough memory to {task}. Free some.") from error
        _require_memory(0, task)  # HDF5 reports a buffer that it could not get as a failed filter
        raise PanelError(
            f"{path} is truncated or damaged ({error!s:.120}). Copy it again, or refit."
        ) from error


def _unpacked_size(file: Path, path: str | PathLike[str]) -> int:
    """Check the format and the size before xarray, which loads every coordinate as it opens."""
    import h5py

    sizes: list[int] = []
    with h5py.File(file, "r") as root:
        version = root.attrs.get("bayes_psc_format")
        if version is None:
            raise PanelError(f"{path} was not written by Posterior.save. Try ArviZ or xarray.")
        if (version := np.asarray(version).item()) > FORMAT:
            raise PanelError(
                f"{path} has format {version}, which is newer than this release's {FORMAT}. "
                "Upgrade bayes-psc."
            )
        root.visititems(lambda _, node: sizes.append(int(getattr(node, "nbytes", 0))))
    if sum(sizes) > MAX_BYTES:
        raise PanelError(f"{path} unpacks to more than the limit of {MAX_BYTES:,} bytes.")
    return sum(sizes)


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
    record = Record(
        panel=PanelState(spec, arrays("constant_data")["values"]).restore(),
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
        marginals=saved_marginals(arrays("constant_data")),
        **{name: spec[name] for name in _PLAIN if name in spec},
    )
    return without_unused(record)
