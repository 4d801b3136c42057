"""Data Exchange HDF5, as synchrotron beamlines write it: parallel-beam counts, flats and darks."""

import warnings

import h5py
import numpy as np

from .containers import Fields, Slices, load, load_views, log, text

DATA = "exchange/data"


def read_exchange(file: h5py.File, slices: Slices) -> Fields:
    """Return the fields of a scan of one frame, with lengths in detector pixels."""
    log.info("format: Data Exchange")
    group = file["exchange"]
    fields: Fields = {"sinogram": _images(group["data"], slices)}
    for name, key in (("flat", "data_white"), ("dark", "data_dark")):
        if key in group and group[key].size:
            fields[name] = _images(group[key], slices).mean(-2, np.float32, keepdims=True)
    if "theta" in group:
        unit = text(group["theta"].attrs.get("units", "degree")).lower()
        fields["angles"] = load(group["theta"])
        fields["angle_unit"] = "radian" if unit.startswith("rad") else "degree"
    if any(key in group and load(group[key]).any() for key in ("data_shift_x", "data_shift_y")):
        warnings.warn("the file's data_shift_x and data_shift_y are not applied", stacklevel=4)
    return fields


def _images(dataset: h5py.Dataset, slices: Slices) -> np.ndarray:
    """Return detector images as (1, slices, images, bins), whatever their stored order."""
    return load_views(dataset, axes_of(dataset), slices)


def axes_of(dataset: h5py.Dataset) -> list[str]:
    """Return the names of a dataset's axes, as `load_views` knows them."""
    names = text(dataset.attrs.get("axes", "theta:y:x")).split(":")
    axes = [{"y": "slices", "x": "bins"}.get(name.strip(), "views") for name in names]
    if dataset.ndim == 2 and len(axes) == 3:
        # A lone flat or dark has no angle axis, and a lone sinogram no y.
        axes.remove("slices" if dataset.name.endswith("/data") else "views")
    return axes
