"""Arrays in .npy and image files, mapped where that is possible so that a part reads fast."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from cil_mmgksof.io.loading import blaming, check_npy, container, require_room
from cil_mmgksof.io.readers.pictures import load_edf, load_png

_DAMAGE = re.compile("corrupted|invalid page offset|invalid offset to first page")


def load_stack(path: Path) -> np.ndarray:
    """Return the array in a file; an .npy or uncompressed TIFF file is mapped, not read."""
    kind = container(path)
    if kind == "npy":
        with path.open("rb") as file:
            check_npy(file, path.stat().st_size, "the array")
        return np.load(path, mmap_mode="r", allow_pickle=False)
    if kind == "tiff":
        return _load_tiff(path)
    if kind in ("png", "edf"):
        return load_png(path) if kind == "png" else load_edf(path)
    raise ValueError("it is neither .npy nor TIFF, PNG or EDF")


class TiffSeries:
    """TIFF, PNG or EDF files as one array, along its first axis. A file is opened when sliced."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths
        with blaming(paths[0]):
            first = load_stack(paths[0])
        self.shape, self.dtype = (len(paths), *first.shape), first.dtype.newbyteorder("=")

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        values = np.empty(np.broadcast_to(0, self.shape)[index].shape, self.dtype)
        for place, path in enumerate(self.paths[index[0]]):
            with blaming(path):
                image = load_stack(path)
            if (image.shape, image.dtype.newbyteorder("=")) != (self.shape[1:], self.dtype):
                raise ValueError(f"{path.name} differs from {self.paths[0].name} in size or type")
            values[place] = image[index[1:]]
        return values


def _load_tiff(path: Path) -> np.ndarray:
    with _strict_tifffile(), tifffile.TiffFile(path) as file:
        if len({(series.shape, series.dtype) for series in file.series}) != 1:
            raise ValueError("its pages differ in size or type")
        first = file.series[0]
        if "S" in first.axes:
            raise ValueError("it holds colour pictures, not one value a detector pixel")
        if len(file.series) == 1 and (start := first.dataoffset) is not None:
            dtype = first.dtype.newbyteorder(file.byteorder)
            if start + math.prod(first.shape) * dtype.itemsize <= path.stat().st_size:
                return np.memmap(path, dtype, "r", start, first.shape)
        require_room((len(file.series), *first.shape), first.dtype)
        if len(file.series) == 1:
            return first.asarray()
        return np.stack([series.asarray() for series in file.series])


@contextmanager
def _strict_tifffile() -> Iterator[None]:
    """Raise where tifffile would log an error and go on with the pages that it has."""

    def refuse(record: logging.LogRecord) -> bool:
        # Older releases log damage as a warning, and under the name of their module.
        if record.levelno >= logging.ERROR or _DAMAGE.search(record.getMessage()):
            raise EOFError(record.getMessage())
        return True

    loggers = logging.getLogger("tifffile"), logging.getLogger("tifffile.tifffile")
    for logger in loggers:
        logger.addFilter(refuse)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(refuse)
