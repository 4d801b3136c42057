"""Data Exchange HDF5, as synchrotron beamlines write it: parallel-beam counts, flats and darks."""

import warnings

import h5py
import numpy as np

from cil_mmgksof.io.loading import Fields, Slices, count_rows, load, load_views, log, text

DATA = "exchange/data"


def read_exchange(file: h5py.File, slices: Slices) -> Fields:
    """Return the fields of a scan of one frame, with lengths in detector pixels."""
    log.info("format: Data Exchange")
    group = file["exchange"]
    data, axes = group["data"], axes_of(group["data"])
    rows = count_rows(data, axes)
    fields: Fields = {"sinogram": load_views(data, axes, slices), "rows": range(rows)}
    for name, key in (("flat", "data_white"), ("dark", "data_dark")):
        if key in group and group[key].size:
            # Beside a lone sinogram, the rows of a 2D field are its exposures.
            lone = rows == 1 and group[key].ndim == 2 and "axes" not in group[key].attrs
            field_axes = ["views", "bins"] if lone else axes_of(group[key])
            images = load_views(group[key], field_axes, slices)
            sizes = count_rows(group[key], field_axes), images.shape[-1]
            if sizes != (rows, fields["sinogram"].shape[-1]):
                raise ValueError(f"{key} has shape {group[key].shape}, but data {data.shape}")
            fields[name] = images.mean(-2, np.float32, keepdims=True)
    if "theta" in group:
        unit = text(group["theta"].attrs.get("units", "degree")).lower()
        fields["angles"] = load(group["theta"])
        fields["angle_unit"] = "radian" if unit.startswith("rad") else "degree"
    if any(key in group and load(group[key]).any() for key in ("data_shift_x", "data_shift_y")):
        warnings.warn("the file's data_shift_x and data_shift_y are not applied", stacklevel=4)
    return fields


def axes_of(dataset: h5py.Dataset) -> list[str]:
    """Return the names of a dataset's axes, as `load_views` knows them."""
    names = text(dataset.attrs.get("axes", "theta:y:x")).split(":")
    axes = [{"y": "slices", "x": "bins"}.get(name.strip(), "views") for name in names]
    if dataset.ndim == 2 and len(axes) == 3:
        # A lone flat or dark has no angle axis, and a lone sinogram no y.
        axes.remove("slices" if dataset.name.endswith("/data") else "views")
    return axes
