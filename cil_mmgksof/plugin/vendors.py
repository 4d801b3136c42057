"""Nikon's and Zeiss's scans, through CIL's own readers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from cil.framework import AcquisitionGeometry
from cil.io import NikonDataReader, ZEISSDataReader

from cil_mmgksof.io.ingest.exposures import Exposures
from cil_mmgksof.io.loading import Fields, log
from cil_mmgksof.io.readers.positions import placed_fields


def read_nikon(path: Path) -> Fields:
    """Return the fields of an .xtekct file, with its TIFFs unread."""
    log.info("format: Nikon, through CIL")
    path = path.absolute()  # CIL finds no TIFFs beside a bare file name.
    with _through_cil():
        rays = NikonDataReader(str(path)).get_geometry()
    lines = re.findall(r"^(\w+)=(.*?)\s*$", path.read_text(errors="replace"), re.MULTILINE)
    said = dict(lines)
    if "WhiteLevel" not in said:
        raise ValueError("it gives no WhiteLevel")
    fields = _fields(rays, _NikonImages(path, rays))
    return fields | {
        "flat": float(said["WhiteLevel"]),
        "length_unit": said.get("Units") or "mm",
        # CIL reverses the stage's angles, the first of which is 0.
        "angle_convention": (-1, float(fields["angles"][0])),
    }


def read_zeiss(path: Path) -> Fields:
    """Return the fields of a .txrm file, which is read whole."""
    log.info("format: Zeiss, through CIL")
    with _through_cil():
        reader = ZEISSDataReader(str(path))
        rays = reader.get_geometry()
        if not isinstance(rays, AcquisitionGeometry):
            raise ValueError("it holds images, not measurements")
        transmission = reader.read().as_array().reshape(_shape(rays))
    unit = {"length_unit": "mm"} if rays.geom_type == "cone" else {}
    return _fields(rays, transmission) | unit | {"flat": 1.0}


class _NikonImages:
    """The counts as (views, rows, bins), of which CIL reads the part that is sliced."""

    def __init__(self, path: Path, rays: AcquisitionGeometry) -> None:
        self._path, self.shape, self.dtype = path, _shape(rays), np.dtype(np.float32)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        views, rows = (range(size)[part] for size, part in zip(self.shape[:2], index, strict=False))
        # CIL treats a lone row as another kind of geometry, so one more is read.
        start = max(min(rows.start, self.shape[1] - 2), 0)
        stop = min(max(rows.stop, start + 2), self.shape[1])
        roi = {"angle": (views.start, views.stop), "vertical": (start, stop)}
        with _through_cil():
            counts = NikonDataReader(str(self._path), roi=roi, normalise=False).read().as_array()
        counts = counts.reshape(len(views), stop - start, self.shape[2])
        return counts[:, rows.start - start : rows.stop - start]


def _shape(rays: AcquisitionGeometry) -> tuple[int, int, int]:
    return int(rays.num_projections), int(rays.pixel_num_v), int(rays.pixel_num_h)


def _fields(rays: AcquisitionGeometry, images: Any) -> Fields:
    system, angles = rays.config.system, rays.config.angles
    vectors = {
        "detector_position": system.detector.position,
        "detector_direction": system.detector.direction_x,
        "axis_position": system.rotation_axis.position,
    }
    if rays.geom_type == "cone":
        vectors["source_position"] = system.source.position
    else:
        vectors["ray_direction"] = system.ray.direction
    if rays.dimension == "3D":
        vectors["axis_direction"] = system.rotation_axis.direction
        vectors["detector_up"] = system.detector.direction_y
    return placed_fields(
        Exposures(images, ("views", "slices", "bins")),
        vectors,
        origin=rays.config.panel.origin,
        pitches=rays.config.panel.pixel_size,
        angles=angles.angle_data,
        initial_angle=angles.initial_angle,
        angle_unit="radian" if angles.angle_unit == "radian" else "degree",
    )


@contextmanager
def _through_cil() -> Iterator[None]:
    try:
        yield
    except (ModuleNotFoundError, MemoryError):
        raise
    except Exception as error:  # CIL's readers raise plain Exception, among others.
        raise ValueError(f"CIL's reader cannot open it: {error}") from error
