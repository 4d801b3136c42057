"""Bare arrays, whose angles and geometry come from elsewhere: .npy, TIFF, or a folder of TIFFs."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from cil_mmgksof.io.loading import blaming, check_npy, container, require_room

KINDS = ("npy", "tiff", "folder")


def load_stack(path: Path) -> np.ndarray:
    """Return the array in a file or folder; an .npy file is mapped, not read."""
    kind = container(path)
    if kind == "npy":
        with path.open("rb") as file:
            check_npy(file, path.stat().st_size, "the array")
        return np.load(path, mmap_mode="r", allow_pickle=False)
    if kind == "tiff":
        return _load_tiff(path)
    if kind == "folder":
        return _load_folder(path)
    raise ValueError("it is neither .npy nor TIFF")


def possible_axes(shape: Sequence[int]) -> Sequence[tuple[str, ...]]:
    """Return the usual meanings of an array's axes, the likeliest first."""
    if len(shape) == 2:
        return [("views", "bins")] + [("bins", "views")] * (shape[0] != shape[1])
    if len(shape) == 3:
        return [("views", "slices", "bins")] + [("frames", "views", "bins")] * (shape[1] > 1)
    if len(shape) == 4:
        return [("frames", "slices", "views", "bins"), ("frames", "views", "slices", "bins")]
    raise ValueError(f"measurements have 2 to 4 axes; got shape {tuple(shape)}")


def _load_tiff(path: Path) -> np.ndarray:
    with _strict_tifffile(), tifffile.TiffFile(path) as file:
        if len({(series.shape, series.dtype) for series in file.series}) != 1:
            raise ValueError("its pages differ in size or type")
        first = file.series[0]
        if "S" in first.axes:
            raise ValueError("it holds colour pictures, not one value a detector pixel")
        require_room((len(file.series), *first.shape), first.dtype)
        if len(file.series) == 1:
            return first.asarray()
        return np.stack([series.asarray() for series in file.series])


@contextmanager
def _strict_tifffile() -> Iterator[None]:
    """Raise where tifffile would log an error and go on with the pages that it has."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            raise EOFError(record.getMessage())
        return True

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)


def _load_folder(folder: Path) -> np.ndarray:
    paths = [path for path in folder.glob("[!.]*") if path.suffix.lower() in (".tif", ".tiff")]
    if not paths:
        raise ValueError("the folder has no TIFF files")
    paths.sort(key=_natural_order)
    for index, path in enumerate(paths):
        if _pattern(path) != _pattern(paths[0]):
            raise ValueError(
                f"{paths[0].name} and {path.name} are not one numbered series; "
                "move flats, darks and other pictures out of the folder"
            )
        with blaming(path):
            image = _load_tiff(path)
        if index == 0:
            require_room((len(paths), *image.shape), image.dtype)
            stack = np.empty((len(paths), *image.shape), image.dtype)
        elif (image.shape, image.dtype) != (stack.shape[1:], stack.dtype):
            raise ValueError(f"{path.name} differs from {paths[0].name} in size or type")
        stack[index] = image
    return stack


def _pattern(path: Path) -> list[str]:
    return re.split(r"\d+", path.stem)


def _natural_order(path: Path) -> list[int]:
    """Sort view_2 before view_10."""
    return [int(number) for number in re.findall(r"\d+", path.stem)]
