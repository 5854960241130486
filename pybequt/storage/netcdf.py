"""Write and read the file. A load rebuilds the design from the stored rows and formulas."""

import json
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pybequt import __version__, inference_data
from pybequt.design import build_design
from pybequt.errors import PyBeQutError, PyBeQutWarning, check_count
from pybequt.files import PathLike, as_path, replacing
from pybequt.limits import check_memory
from pybequt.models import Specification
from pybequt.posterior import Posterior
from pybequt.record import Record
from pybequt.storage import tables
from pybequt.storage.records import record_from_json

FORMAT = 1
_HDF5_START = b"\x89HDF\r\n\x1a\n"


def write_fit(posterior: Posterior, record: Record, path: PathLike) -> Path:
    design = posterior.design
    groups = {
        name: node.to_dataset() for name, node in inference_data.to_tree(posterior).children.items()
    }
    groups |= inference_data.continuation_groups(posterior)
    groups["constant_data"], columns = tables.to_dataset(design.table)
    about = {
        "specification": asdict(design.specification),
        "table": columns,
        "dropped": design.dropped,
        "stride": posterior.draws.stride,
        "record": asdict(record),
    }
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "pybequt_format": FORMAT,
        "pybequt_version": __version__,
        "pybequt": json.dumps(about, default=lambda value: np.asarray(value).tolist()),
    }
    # Checksums turn silent damage to the numbers into an error on reading.
    encoding = {
        f"/{name}": {str(key): {"fletcher32": True} for key in group.data_vars}
        for name, group in groups.items()
    }
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)
    return as_path(path)


def read_fit(path: PathLike) -> tuple[Posterior, Record]:
    file = as_path(path)
    try:
        with file.open("rb") as opened:
            start = opened.read(len(_HDF5_START))
    except OSError as error:
        raise PyBeQutError(f"Cannot open {file}: {error.strerror}.") from None
    try:
        if start != _HDF5_START:
            raise PyBeQutError("it is not a fit saved by pybequt.")
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_datatree(
                file, engine="h5netcdf", decode_times=False, phony_dims="sort"
            ) as tree,
        ):
            about = _description(tree.attrs)
            check_memory(1.5 * tree.nbytes, "The fit", "Open it on a larger machine.")
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        return _rebuild(about, groups)
    except PyBeQutError as error:
        raise PyBeQutError(f"Cannot load {file}: {error}") from None
    except (
        OSError,
        KeyError,
        ValueError,
        TypeError,
        IndexError,
        AttributeError,
        RuntimeError,
    ) as error:
        raise PyBeQutError(f"Cannot load {file}: it is truncated or damaged ({error}).") from None


def _description(attributes: dict[Any, Any]) -> dict[str, Any]:
    if "pybequt_format" not in attributes:
        raise PyBeQutError("it is a netCDF or HDF5 file, but not a fit saved by pybequt.")
    if (found := int(attributes["pybequt_format"])) > FORMAT:
        raise PyBeQutError(
            f"it has the newer format {found}, and this version reads up to {FORMAT}. "
            "Upgrade pybequt."
        )
    return dict(json.loads(attributes["pybequt"]))


def _rebuild(about: dict[str, Any], groups: dict[str, xr.Dataset]) -> tuple[Posterior, Record]:
    table = tables.from_dataset(groups["constant_data"], about["table"])
    with warnings.catch_warnings(action="ignore", category=PyBeQutWarning):
        design = build_design(Specification(**about["specification"]), table)
    design = replace(design, dropped=check_count("dropped", about["dropped"], 0))
    record = record_from_json(about["record"], design)
    draws = inference_data.from_groups(design, groups, check_count("stride", about["stride"]))
    if draws.shape != (record.schedule.chains, record.schedule.draws):
        raise ValueError("the number of draws does not match the settings")
    return Posterior(design, draws), record
