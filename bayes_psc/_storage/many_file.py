"""Several units' fits in one file: a group for each, under one that holds the rest as JSON."""

import json
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import xarray as xr

from bayes_psc._results.record import Record
from bayes_psc._storage import netcdf
from bayes_psc._storage.codec import decode, encode
from freq_psc import PanelError
from freq_psc._common.writing import check_destination

_KIND = {"bayes_psc_kind": "many"}


def write_units(
    records: Iterable[Record], shared: Mapping[str, object], path: str | PathLike[str]
) -> None:
    """Write the records as units/0, units/1 and so on. No file is made that could not be read."""
    check_destination(path)
    text = json.dumps({name: encode(part) for name, part in shared.items()})
    groups, size = {"units": xr.Dataset(attrs={"specification": text})}, 0
    for k, record in enumerate(records):
        unit = netcdf.contents(record)
        groups |= {f"units/{k}/{name}": group for name, group in unit.items()}
        size += sum(group.nbytes for group in unit.values())
        if size > netcdf.MAX_BYTES:
            raise PanelError(
                f"The draws of the first {k + 1:,} units pass the limit of {netcdf.MAX_BYTES:,} "
                "bytes that a file may hold. Fit with fewer draws= or chains=."
            )
    netcdf.write_tree(groups, path, _KIND)


def holds_units(tree: xr.DataTree) -> bool:
    return all(tree.attrs.get(name) == value for name, value in _KIND.items())


def read_units(tree: xr.DataTree) -> tuple[list[Record], dict[str, Any]]:
    """Undo `write_units`."""
    units = tree.children["units"]
    records = [netcdf.record_of(units.children[str(k)]) for k in range(len(units.children))]
    parts = json.loads(units.attrs["specification"])
    return records, {name: decode(part) for name, part in parts.items()}
