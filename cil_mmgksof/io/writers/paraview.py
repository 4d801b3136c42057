"""A ParaView time series: a .pvd file that lists one VTK image, a .vti file, for each frame.

The files are laid out first, and then filled a tile at a time, so that no frame need fit in memory.
"""

import math
import re
import shutil
import tempfile
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from cil_mmgksof.analysis.confidence import Judge, along_paths
from cil_mmgksof.analysis.grid import Grid
from cil_mmgksof.analysis.kinematics import follow, in_lengths, step_of
from cil_mmgksof.analysis.sampling import Box, pixel_centres, reach, sample, tiles, widen
from cil_mmgksof.analysis.strain import Kind, from_gradient, gradient_of
from cil_mmgksof.io.atomic import replacing
from cil_mmgksof.model.result import Result

MARK = "<!-- Written by cil-mmgksof. -->"
# The arrays, with the number of components of each.
_STILL = {"images": 1}
_MOVING = _STILL | {
    "velocity": 3,
    "confidence": 1,
    "displacement": 3,
    "strain": 6,
    "volumetric_strain": 1,
    "shear_strain": 1,
    "strain_confidence": 1,
}
# VTK's order of a symmetric tensor, in axes x, y, z: xx, yy, zz, xy, yz, xz.
_ROWS, _COLUMNS = (0, 1, 2, 0, 1, 0), (0, 1, 2, 1, 2, 2)
_FRAME_NAME = re.compile(r"frame_\d+\.vti")


def write_paraview(
    path: Path, result: Result, *, reference: int, kind: Kind, smoothing: float
) -> None:
    """Store a result and what is measured from it, as `path` and a folder beside it."""
    folder, grid = path.with_name(f"{path.stem}_frames"), result.grid
    if folder.exists() and not all(_FRAME_NAME.fullmatch(each.name) for each in folder.iterdir()):
        raise FileExistsError(f"{folder} holds other files than frames; name another than {path}")
    frames, *space = result.images.shape
    arrays = _MOVING if frames > 1 else _STILL
    size, free = (
        4 * frames * math.prod(space) * sum(arrays.values()),
        shutil.disk_usage(path.parent).free,
    )
    if size > free:
        raise OSError(f"{path} needs {size / 1e9:,.1f} GB, but its disk has {free / 1e9:,.1f} GB")
    names = [f"frame_{frame:04}.vti" for frame in range(frames)]
    with (
        replacing(path) as partial,
        tempfile.TemporaryDirectory(".partial", ".", path.parent) as scratch,
    ):
        (fresh := Path(scratch) / "new").mkdir()
        files = [_ImageFile(fresh / name, tuple(space), grid, arrays) for name in names]
        judge = Judge(result.images, result.flow)
        for box in tiles(judge.space):
            for frame, file in enumerate(files):
                file.put(box, images=judge.images[(frame, *box)])
            if frames > 1:
                _put_velocities(files, judge, grid, box)
                _put_strains(files, judge, grid, box, reference, kind, smoothing)
        partial.write_text(_collection(folder.name, names, grid), encoding="utf-8")
        if folder.exists():
            folder.rename(Path(scratch) / "old")
        fresh.rename(folder)


def _put_velocities(files: list["_ImageFile"], judge: Judge, grid: Grid, box: Box) -> None:
    for frame, file in enumerate(files):
        step, points = step_of(judge.flow, frame, pixel_centres(box))
        flow = np.array([sample(judge.flow, (step, axis), points) for axis in range(len(box))])
        velocity = in_lengths(flow, grid) / np.diff(grid.times)[step]
        file.put(box, velocity=_in_xyz(velocity), confidence=sample(judge, (step,), points))


def _put_strains(
    files: list["_ImageFile"],
    judge: Judge,
    grid: Grid,
    box: Box,
    reference: int,
    kind: Kind,
    smoothing: float,
) -> None:
    outer, inner = widen(box, reach(smoothing) + 1, judge.space)
    start, both = pixel_centres(outer), slice(None)
    for stage, confidence in along_paths(judge, follow(judge.flow, start, reference)):
        moved = in_lengths(stage.points - start, grid)
        strain = from_gradient(
            gradient_of(moved, grid.spacing, smoothing)[(both, both, *inner)], kind
        )
        tensor = _in_xyz(_in_xyz(strain.tensor).swapaxes(0, 1))
        files[stage.frame].put(
            box,
            displacement=_in_xyz(moved[(both, *inner)]),
            strain=tensor[_ROWS, _COLUMNS],
            volumetric_strain=strain.volumetric,
            shear_strain=strain.shear,
            strain_confidence=confidence[inner],
        )


def _in_xyz(vectors: np.ndarray) -> np.ndarray:
    """Return components in array-axis order as x, y and z, which is 0 in 2D."""
    return np.concatenate([vectors[::-1], np.zeros_like(vectors[: 3 - len(vectors)])])


def _collection(folder: str, names: list[str], grid: Grid) -> str:
    entries = [
        f'<DataSet timestep="{time!r}" part="0" file={quoteattr(f"{folder}/{name}")}/>'
        for time, name in zip(grid.times.tolist(), names, strict=True)
    ]
    head = ['<?xml version="1.0"?>', MARK, '<VTKFile type="Collection" version="1.0">']
    return "\n".join([*head, "<Collection>", *entries, "</Collection>", "</VTKFile>\n"])


class _ImageFile:
    """A .vti file whose arrays follow its XML as raw bytes, each after its length."""

    def __init__(
        self, path: Path, space: tuple[int, ...], grid: Grid, arrays: dict[str, int]
    ) -> None:
        self._path, self._space, self._arrays, self._starts = path, space, arrays, {}
        sizes = {name: 4 * count * math.prod(space) for name, count in arrays.items()}
        with path.open("wb") as file:
            file.write(self._header(grid, sizes).encode())
            for name, size in sizes.items():
                file.write(size.to_bytes(8, "little"))
                self._starts[name] = file.tell()
                # Real zeros, not a hole: a full disk would kill a process that writes to a map.
                for done in range(0, size, 1 << 20):
                    file.write(bytes(min(size - done, 1 << 20)))
            file.write(b"\n</AppendedData>\n</VTKFile>\n")

    def put(self, box: Box, **arrays: np.ndarray) -> None:
        """Fill a box of some arrays, each given as (components, *box) or in the box's shape."""
        for name, values in arrays.items():
            count = self._arrays[name]
            stored = np.memmap(self._path, "<f4", "r+", self._starts[name], (*self._space, count))
            stored[box] = np.moveaxis(values, 0, -1) if count > 1 else values[..., None]

    def _header(self, grid: Grid, sizes: dict[str, int]) -> str:
        extent = " ".join(f"0 {size - 1}" for size in (*self._space[::-1], 1)[:3])
        spacing = " ".join(map(repr, (*grid.spacing[::-1], grid.spacing[-1])[:3]))
        offsets = np.cumsum([0, *(8 + size for size in sizes.values())])
        units = [
            f'<Array type="String" Name="{name}" NumberOfTuples="1" format="ascii">'
            f"{' '.join(map(str, unit.encode()))} 0</Array>"
            for name, unit in (("length_unit", grid.length_unit), ("time_unit", grid.time_unit))
        ]
        arrays = [
            f'<DataArray type="Float32" Name="{name}" NumberOfComponents="{count}" '
            f'format="appended" offset="{offset}"/>'
            for (name, count), offset in zip(self._arrays.items(), offsets, strict=False)
        ]
        lines = [
            '<?xml version="1.0"?>',
            '<VTKFile type="ImageData" version="1.0"',
            '  byte_order="LittleEndian" header_type="UInt64">',
            f'<ImageData WholeExtent="{extent}" Origin="0 0 0" Spacing="{spacing}">',
            *("<FieldData>", *units, "</FieldData>"),
            f'<Piece Extent="{extent}">',
            *('<PointData Scalars="images">', *arrays, "</PointData>"),
            "</Piece></ImageData>",
            '<AppendedData encoding="raw">',
            "_",
        ]
        return "\n".join(lines)
