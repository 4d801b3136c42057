"""One way in for every format of scan."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
from numpy.typing import ArrayLike

from cil_mmgksof.scan.record import Scan

from .atomic import PathLike
from .corrections import mask_dead_pixels, to_attenuation
from .loading import (
    Fields,
    Slices,
    blaming,
    container,
    count_rows,
    load_npz,
    load_views,
    log,
    slice_range,
)
from .plausibility import check_angle_unit, check_values, magnification
from .readers import exchange, nexus, stack
from .readers.angles import load_angles
from .readers.heltomo import is_heltomo, read_heltomo
from .readers.layout import read_layout
from .readers.matlab import load_variables
from .readers.matrix import read_matrix

_NO_ANGLES = "a bare array has no angles; give an angle file"


def read(
    path: PathLike,
    *,
    angles: PathLike | ArrayLike | None = None,
    angle_unit: Literal["degree", "radian"] | None = None,
    axes: Sequence[str] | None = None,
    slices: int | range | None = None,
    image_shape: Sequence[int] | None = None,
    pixel_size: float | None = None,
    detector_pitch: float | None = None,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    axis_offset: float | None = None,
    flat: PathLike | float | None = None,
    dark: PathLike | float | None = None,
    dead_pixels: Sequence[int] | Literal["nan"] | None = None,
) -> Scan:
    """Read a scan, telling its format by its content. An option replaces what the file says.

    Parameters
    ----------
    path
        The scan layout (.npz or HDF5), CIL NeXus, Data Exchange, a MAT file with a matrix or a
        HelTomo struct, or a bare array: .npy, TIFF or a folder of TIFFs. A continuous scan is
        read as one frame; `cut_frames` divides it.
    angles
        A text or .npy file, or an array: (views,), (frames · views,) or (frames, views).
    angle_unit
        By default what the file says, or else degrees.
    axes
        The axes of a bare array, out of "frames", "slices", "views" and "bins". By default the
        number of angles decides.
    slices
        An index for a 2D scan of that slice, or a range for a part of the volume. Nothing else is
        read from an HDF5 or .npy file.
    image_shape
        (rows, columns). By default a square as wide as the detector's field of view.
    pixel_size
        By default a bin's width at the rotation axis.
    detector_pitch, source_distance, detector_distance, axis_offset
        As in `Scan`, in one unit of length. By default a centred parallel beam, with a pitch of 1.
    flat, dark
        The detector's reading with no object, and with no beam: a number, or a bare array of one
        or more images. They mark the data as counts; ``flat=1`` marks it as transmission.
    dead_pixels
        The bins to ignore, or "nan" to ignore every value that is not finite.

    Raises
    ------
    ValueError, OSError, MemoryError
        If the file is damaged, inconsistent or too large, or an option does not suit it.

    Warns
    -----
    UserWarning
        If degrees look like radians, line integrals look like transmission, or the object is
        larger than the image.
    """
    path = Path(path)
    if not isinstance(slices, int | np.integer | range | None):
        raise ValueError(f"slices must be an index or a range; got {slices!r}")
    if isinstance(slices, np.integer):
        slices = int(slices)
    geometry = {
        "angles": angles,
        "angle_unit": angle_unit,
        "pixel_size": pixel_size,
        "detector_pitch": detector_pitch,
        "source_distance": source_distance,
        "detector_distance": detector_distance,
        "axis_offset": axis_offset,
    }
    geometry = {name: value for name, value in geometry.items() if value is not None}

    with blaming(path):
        kind = container(path)
        if kind in stack.KINDS:
            fields = _read_stack(path, angles, axes, slices)
        elif axes is not None:
            raise ValueError("axes are for .npy and TIFF; this format fixes its own")
        else:
            fields = _read_described(path, kind, slices, image_shape)
        if fields["sinogram"].dtype.kind not in "biuf" or not fields["sinogram"].size:
            raise ValueError(f"the sinogram must hold real numbers; got {fields['sinogram'].dtype}")

        if image_shape is not None:
            in_plane = len(image_shape) == 2
            fields["image_shape"] = (*fields["sinogram"].shape[1:-2] * in_plane, *image_shape)
        if "matrices" not in fields:
            fields |= geometry
            _settle_angles(fields, stated=angle_unit is not None, from_file=angles is None)
            _settle_grid(fields)
        elif geometry:
            raise ValueError(f"its matrix is its geometry, so {', '.join(geometry)} cannot apply")
        _settle_counts(fields, flat, dark, slices)
        if dead_pixels is not None:
            mask_dead_pixels(fields, dead_pixels)
        scan = Scan(**fields)
    check_values(scan)
    return scan


def _read_described(
    path: Path, kind: str | None, slices: Slices, image_shape: Sequence[int] | None
) -> Fields:
    """Return the fields of a file that says what its arrays are."""
    if kind == "npz":
        return read_layout(load_npz(path), slices)
    if kind == "hdf5":
        with h5py.File(path) as file:
            if nexus.DATA in file:
                return nexus.read_nexus(file, slices)
            if exchange.DATA in file:
                return exchange.read_exchange(file, slices)
            return read_layout(file, slices)
    if kind is None:
        raise ValueError("it is not in a known format: .npz, .npy, HDF5, NeXus, MAT or TIFF")
    if slices is not None:
        raise ValueError("a MAT file has no slices to choose from")
    variables = load_variables(path)
    structs = [name for name, variable in variables.items() if is_heltomo(variable)]
    if len(structs) == 1:
        return read_heltomo(structs[0], variables[structs[0]])
    if "A" in variables:
        return read_matrix(variables, image_shape)
    raise ValueError(f"it needs a matrix A or one HelTomo struct, but has {', '.join(variables)}")


def _read_stack(path: Path, angles: Any, axes: Sequence[str] | None, slices: Slices) -> Fields:
    """Return a bare array as a sinogram, its axes given or told by the number of angles."""
    if angles is None:
        raise ValueError(_NO_ANGLES)
    array = stack.load_stack(path)
    if axes is None:
        axes = guess_axes(array.shape, angles)
    log.info("format: a bare array, with axes %s", ", ".join(axes))
    # A copy, so that the scan does not hold the file open.
    sinogram = np.array(load_views(array, list(axes), slices))
    return {"sinogram": sinogram, "rows": range(count_rows(array, axes))}


def guess_axes(shape: tuple[int, ...], angles: Any) -> Sequence[str]:
    """Return the one usual meaning of a bare array's axes that suits the number of angles."""
    if angles is None:
        raise ValueError(_NO_ANGLES)
    fitting, faults = [], []
    for candidate in stack.possible_axes(shape):
        sizes = dict(zip(candidate, shape, strict=True))
        try:
            load_angles(angles, frames=sizes.get("frames", 1), views=sizes["views"])
            fitting.append(candidate)
        except ValueError as fault:
            faults.append(fault)
    if not fitting:
        raise ValueError(f"{faults[0]} (the array has shape {shape})")
    if len(fitting) > 1:
        choices = " or ".join(",".join(candidate) for candidate in fitting)
        raise ValueError(f"shape {shape} may be {choices}; state the axes")
    return fitting[0]


def _settle_angles(fields: Fields, *, stated: bool, from_file: bool) -> None:
    """Make the angles (frames, views), in degrees."""
    if "angles" not in fields:
        raise ValueError("it has no angles; give an angle file")
    frames, views = fields["sinogram"].shape[0], fields["sinogram"].shape[-2]
    angles, header_unit = load_angles(fields["angles"], frames=frames, views=views)
    unit = fields.pop("angle_unit", "degree")
    if unit not in ("degree", "radian"):
        raise ValueError(f"the angle unit must be 'degree' or 'radian'; got {unit!r}")
    if not stated:
        unit = unit if from_file else header_unit or "degree"
        check_angle_unit(angles, unit)
    log.info("angle unit: %ss", unit)
    fields["angles"] = angles if unit == "degree" else np.rad2deg(angles)


def _settle_grid(fields: Fields) -> None:
    """Supply the pixel size and the image shape, as CIL's default `ImageGeometry` has them."""
    for name in ("pixel_size", "detector_pitch", "source_distance", "detector_distance"):
        if fields.get(name) is not None:
            length = np.asarray(fields[name])
            if length.size != 1 or length.dtype.kind not in "iuf":
                raise ValueError(f"{name} must be one number; got {length}")
            fields[name] = np.float64(length.item())
    bins = fields["sinogram"].shape[-1]
    pitch = fields.get("detector_pitch", 1.0)
    width = pitch / magnification(fields.get("source_distance"), fields.get("detector_distance"))
    fields.setdefault("pixel_size", width)
    pixel_size = fields["pixel_size"]
    if "image_shape" not in fields:
        # Scan names the culprit if a length is not a positive number.
        valid = np.isfinite(width * pixel_size) and width > 0 and pixel_size > 0
        side = max(round(float(bins * width / pixel_size)), 1) if valid else bins
        fields["image_shape"] = (*fields["sinogram"].shape[1:-2], side, side)


def _settle_counts(fields: Fields, flat: Any, dark: Any, slices: Slices) -> None:
    """Turn counts into line integrals, if the file or the caller has a flat field."""
    rows = fields.pop("rows", range(1))
    for name, source in (("flat", flat), ("dark", dark)):
        if isinstance(source, str | os.PathLike):
            fields[name] = _read_field(Path(source), rows, fields["sinogram"].shape[-1], slices)
        elif source is not None:
            fields[name] = source
    if "flat" in fields:
        to_attenuation(fields, fields.pop("flat"), fields.pop("dark", 0))
    elif "dark" in fields:
        raise ValueError("a dark field is of no use without a flat field")


def _read_field(path: Path, rows: range, bins: int, slices: Slices) -> np.ndarray:
    """Return the mean of a file's flat or dark images, as (slices, 1, bins)."""
    with blaming(path):
        images = np.atleast_2d(stack.load_stack(path))
        if len(rows) == 1 and images.ndim == 2:
            images = images[:, None]
        if images.shape[-2:] != (len(rows), bins):
            raise ValueError(
                f"its images, of shape {images.shape[-2:]}, do not suit the detector's "
                f"{len(rows), bins}"
            )
        images = images[..., :: rows.step, :][..., slice_range(slices, len(rows)), :]
        return images.reshape(-1, *images.shape[-2:]).mean(0, np.float32)[:, None]
