"""The flat and dark fields: where they come from, and which of their frames to believe."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cil_mmgksof.io.hdf5_reading import open_hdf5
from cil_mmgksof.io.ingest.exposures import Exposures, Window
from cil_mmgksof.io.ingest.opening import read_hdf5
from cil_mmgksof.io.loading import Fields, blaming, container, log
from cil_mmgksof.io.readers import folder, stack
from cil_mmgksof.scan.findings import Finding

AIR = "air"
# A frame is compared with the others in patches of this many bins, which tames the noise.
_PATCH = 8
# How far a frame may stray, as a share of the open beam: a dark matters more to dense objects.
_TOLERANCE = {"flat": 0.02, "dark": 0.002}


def find_fields(fields: Fields, path: Path, **given: Any) -> None:
    """Let the `flat` and `dark` that were given replace the file's own; files stay unread."""
    for name, source in given.items():
        if isinstance(source, str | os.PathLike) and not (name == "flat" and is_air(source)):
            fields[name] = folder.find_files(source, path)
        elif source is not None:
            fields[name] = source
    if fields.pop("lacks_flat", False) and "flat" not in fields and _holds_counts(fields):
        warnings.warn(
            "the file has no flat field, so the open beam is taken from the detector's edges; "
            "give a flat field if there is one",
            stacklevel=3,
        )
        fields["flat"] = AIR
    if "dark" in fields and "flat" not in fields:
        raise ValueError(
            "a dark field is of no use without a flat field; give one, or 'air' to take it from "
            "the detector's edges"
        )


def _holds_counts(fields: Fields) -> bool:
    """Tell counts from line integrals by the middle row, so that every slab is told alike."""
    data = fields["sinogram"]
    if "dark" in fields or data.array.dtype.kind != "f":
        return True
    middle = data.shape[1] // 2
    values = data.load(Window(range(middle, middle + 1)))
    edge = _edge_level(values).item()
    return (
        edge > 0 and edge >= 0.9 * np.nanmedian(values) and edge > np.nanquantile(values, 0.99) / 4
    )


def is_air(source: Any) -> bool:
    """Return whether a flat field is to be taken from the air beside the object."""
    return isinstance(source, str) and source == AIR


def load_fields(
    fields: Fields, data: Exposures, window: Window, *, screen: bool
) -> tuple[Any, Any]:
    """Take the flat and the dark field out of `fields`, and return them ready to broadcast."""
    frames: Fields = {}
    means: Fields = {"dark": 0}
    for name in ("flat", "dark"):
        source = fields.pop(name, None)
        if isinstance(source, Exposures):
            frames[name] = source.load(window)[0]
        elif isinstance(source, folder.Files):
            frames[name] = np.concatenate([_load(path, name, data, window) for path in source], 1)
        elif source is not None:
            means[name] = _air(fields["sinogram"]) if is_air(source) else source
    if screen:
        levels = {
            name: float(np.median(np.nan_to_num(each))) for name, each in (means | frames).items()
        }
        for name, images in frames.items():
            frames[name], findings = _screened(name, images, levels)
            fields["findings"] = (*fields.get("findings", ()), *findings)
    means |= {name: each.mean(1, np.float32, keepdims=True) for name, each in frames.items()}
    return means["flat"], means["dark"]


def _load(path: Path, name: str, data: Exposures, window: Window) -> np.ndarray:
    """Return the images in one file as (rows, images, bins)."""
    with blaming(path):
        if container(path) == "hdf5":
            with open_hdf5(path) as file:
                other = read_hdf5(file)
                if (images := other.get(name, other.get("sinogram"))) is None:
                    raise ValueError(f"its image_key marks no image as a {name}")
                return _fitted(images, data, window)
        array = stack.load_stack(path)
        axes = ("frames", "views", "slices", "bins")[-array.ndim :]
        if array.ndim == 2 and data.shape[1] == 1 and not data.transposed:
            axes = ("views", "bins")  # Beside a lone sinogram, the rows are the exposures.
        return _fitted(Exposures(array, axes), data, window)


def _fitted(images: Exposures, data: Exposures, window: Window) -> np.ndarray:
    images = images.transpose() if data.transposed else images
    if images.shape[1::2] != data.shape[1::2]:
        raise ValueError(
            f"its images, of shape {images.shape[1::2]}, do not suit the detector's "
            f"{data.shape[1::2]}"
        )
    return np.concatenate(replace(images, top_first=data.top_first).load(window), 1)


def _edge_level(values: np.ndarray) -> np.ndarray:
    """Return each row's usual value at its brighter edge.

    One level serves all views, so an object that now and then reaches the edge does no harm.
    """
    width = max(values.shape[-1] // 32, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A row may be all NaN.
        edges = values[..., :width], values[..., -width:]
        return np.fmax(*(np.nanmedian(edge, (0, 2, 3)) for edge in edges))


def _air(counts: np.ndarray) -> np.ndarray:
    """Return the open beam as (rows, 1, 1), from the air beside the object."""
    level = _edge_level(counts)
    inside = np.nanmedian(counts[:, :, :: max(counts.shape[2] // 16, 1)])
    log.info("flat field: %.5g, from the detector's edges", np.mean(level))
    if inside > 1.1 * np.mean(level):
        warnings.warn(
            "most of the detector is brighter than its edges, so they do not show the open beam; "
            "give a flat field, or none if the data are line integrals",
            stacklevel=4,
        )
    return level[:, None, None]


def _screened(
    name: str, images: np.ndarray, levels: dict[str, float]
) -> tuple[np.ndarray, list[Finding]]:
    """Return (rows, images, bins) without the bad images, and what is to be said of those."""
    count = images.shape[1]
    bad = _find_bad(name, images, levels) if count > 1 else np.zeros(1, bool)
    if not bad.any() or bad.all():
        return images, []
    numbers = np.flatnonzero(bad)
    listed = ", ".join(map(str, numbers[:8])) + ", ..." * (len(numbers) > 8)
    message = (
        f"left out {len(numbers)} of the {count} {name} frames (number {listed}, counting from 0) "
        "for being unlike the others"
    )
    values = {f"bad_{name}s": float(len(numbers)), f"{name}s": float(count)}
    return images[:, ~bad], [Finding(fault="flats", message=message, values=values)]


def _find_bad(name: str, images: np.ndarray, levels: dict[str, float]) -> np.ndarray:
    rows, count, bins = images.shape
    width = min(_PATCH, bins)
    patches = images[..., : bins - bins % width].reshape(rows, count, -1, width).mean(-1, float)
    patches = np.moveaxis(patches, 1, 0).reshape(count, -1)
    # A pixel that is NaN in most frames says nothing of any one frame.
    patches = patches[:, np.isfinite(patches).mean(0) >= 0.5]
    bad = ~np.isfinite(patches).all(1)
    if bad.all() or not patches.size:
        return np.zeros(count, bool)

    # A shutter in the wrong state needs no majority: it may spoil one of two frames, or half.
    level = patches.mean(1)
    low = np.quantile(level[~bad], 0.25, method="lower")
    high = np.quantile(level[~bad], 0.75, method="higher")
    if name == "flat":
        beam = high - min(levels["dark"], low)
        beam = beam if beam > 0 else high
        bad |= (level < high - beam / 2) & (high - level > 0.05 * abs(high))
    else:
        beam = levels["flat"] - low
        bad |= (level > low + 0.1 * beam) & (level - low > 0.05 * abs(low)) & (beam > 0)
    if not beam > 0 or np.count_nonzero(~bad) < 3:
        return bad

    strays = abs(patches - np.median(patches[~bad], 0)).mean(1)
    usual = 4 * np.median(strays[~bad])
    odd = ~bad & (strays > usual + _TOLERANCE[name] * beam)
    # Many frames that differ a little were taken at another time, and belong in the mean.
    if np.count_nonzero(odd) > max(count // 4, 1):
        odd &= strays > usual + 0.2 * beam
    return bad | odd
