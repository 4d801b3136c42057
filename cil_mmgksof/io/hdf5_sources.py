"""HDF5 datasets whose values lie in other files: virtual datasets, and external storage.

HDF5 itself gives zeros for a source that it cannot open, holds all of them open at once, and looks
for external storage in the working directory. So the sources are read here, one at a time.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import h5py
import numpy as np

from cil_mmgksof.io.hdf5_reading import check_readable, follow, open_hdf5

# The ascending indices that are selected along each axis.
Selection = list[np.ndarray]


class _Mapping(NamedTuple):
    """A part of a virtual dataset, and its source. A selection of None is the whole source."""

    file: str
    name: str
    target: Selection
    source: Selection | None


_MAPPINGS: WeakKeyDictionary[h5py.Dataset, list[_Mapping] | None] = WeakKeyDictionary()


def read_part(dataset: h5py.Dataset, index: Any) -> np.ndarray:
    """Return ``dataset[index]``, for integers and slices, or name the file that is missing."""
    check_readable(dataset)
    if not dataset.size or not dataset.ndim or not (dataset.is_virtual or dataset.external):
        return np.asarray(dataset[index])
    parts = [*np.index_exp[index], *[slice(None)] * dataset.ndim]
    box = [np.atleast_1d(np.arange(n)[part]) for n, part in zip(dataset.shape, parts, strict=False)]
    values = _read_virtual(dataset, box) if dataset.is_virtual else _read_external(dataset, box)
    if values is None:
        return np.asarray(dataset[index])
    return values.reshape(np.broadcast_to(0, dataset.shape)[index].shape)


def _read_virtual(dataset: h5py.Dataset, box: Selection) -> np.ndarray | None:
    """Return a part of a virtual dataset, or None if only HDF5 can put it together."""
    if dataset not in _MAPPINGS:
        _MAPPINGS[dataset] = _mappings(dataset)
    if (mappings := _MAPPINGS[dataset]) is None:
        _check_sources(dataset)
        return None
    values = np.full([len(each) for each in box], dataset.fillvalue, dataset.dtype)
    for mapping in mappings:
        if mapping.target[0][0] > box[0][-1] or mapping.target[0][-1] < box[0][0]:
            continue
        shared = [
            np.intersect1d(*pair, True, True) for pair in zip(box, mapping.target, strict=True)
        ]
        if all(len(common) for common, _, _ in shared):
            with _opened(dataset, mapping.file, mapping.name) as source:
                part = _read_mapped(source, mapping, [within for _, _, within in shared])
            values[_indexer([place for _, place, _ in shared])] = part
    return values


def _read_mapped(source: h5py.Dataset, mapping: _Mapping, within: Selection) -> np.ndarray:
    """Return those of a mapping's values that are numbered `within` its target."""
    chosen = mapping.source or [np.arange(size) for size in source.shape]
    sizes = [len(each) for each in mapping.target]
    is_inside = len(chosen) == source.ndim and all(
        len(each) and each[-1] < size for each, size in zip(chosen, source.shape, strict=True)
    )
    if not is_inside or math.prod(map(len, chosen)) != math.prod(sizes):
        raise ValueError(
            f"{mapping.name} in {source.file.filename} has shape {source.shape}, but is to fill "
            f"{tuple(sizes)}; was the scan cut short?"
        )
    if [n for n in sizes if n > 1] != [len(each) for each in chosen if len(each) > 1]:
        return _read_selection(source, chosen).reshape(sizes)[_indexer(within)]
    # The two differ at most in axes of size 1, so no more is read than is wanted.
    wanted = (each for each, size in zip(within, sizes, strict=True) if size > 1)
    chosen = [each[next(wanted)] if len(each) > 1 else each for each in chosen]
    return _read_selection(source, chosen).reshape([len(each) for each in within])


def _read_selection(dataset: h5py.Dataset, chosen: Selection) -> np.ndarray:
    bounds = tuple(slice(int(each[0]), int(each[-1]) + 1) for each in chosen)
    return read_part(dataset, bounds)[_indexer([each - each[0] for each in chosen])]


def _indexer(chosen: Selection) -> tuple[Any, ...]:
    if all(each[-1] - each[0] + 1 == len(each) for each in chosen):
        return tuple(slice(each[0], each[-1] + 1) for each in chosen)
    return np.ix_(*chosen)


def _mappings(dataset: h5py.Dataset) -> list[_Mapping] | None:
    """Return a virtual dataset's mappings, unless one is irregular or has no end."""
    mappings = []
    for target, file, name, source in dataset.virtual_sources():
        spaces = [each for each in (target, source) if each.get_select_type() != h5py.h5s.SEL_ALL]
        if not all(map(_is_regular, spaces)):
            return None
        whole = [np.arange(size) for size in dataset.shape]
        file, name = file.replace("%%", "%"), name.replace("%%", "%")
        mappings.append(_Mapping(file, name, _selection(target) or whole, _selection(source)))
    return mappings


def _is_regular(space: h5py.h5s.SpaceID) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    return not any(h5py.h5s.UNLIMITED in sizes for sizes in space.get_regular_hyperslab())


def _selection(space: h5py.h5s.SpaceID) -> Selection | None:
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return None
    return [
        (start + stride * np.arange(count)[:, None] + np.arange(block)).ravel()
        for start, stride, count, block in zip(*space.get_regular_hyperslab(), strict=True)
    ]


def _check_sources(dataset: h5py.Dataset) -> None:
    """Require every source of a virtual dataset, and theirs in turn."""
    for file, name in {(each.file_name, each.dset_name) for each in dataset.virtual_sources()}:
        if "%" not in file + name:  # That stands for as many as there are.
            with _opened(dataset, file, name) as source:
                check_readable(source)
                if source.is_virtual:
                    _check_sources(source)


@contextmanager
def _opened(dataset: h5py.Dataset, file: str, name: str) -> Iterator[h5py.Dataset]:
    def member(group: h5py.File) -> h5py.Dataset:
        if not isinstance(source := follow(group, name), h5py.Dataset):
            raise ValueError(
                f"{dataset.name} takes its values from {name} in {file}, which has none"
            )
        return source

    if file == ".":
        yield member(dataset.file)
        return
    path = _locate(dataset, file, "HDF5_VDS_PREFIX")
    try:
        opened = open_hdf5(path)
    except (BlockingIOError, PermissionError):
        raise
    except OSError as error:
        raise ValueError(f"its source {path} is truncated or damaged ({error})") from error
    with opened:
        yield member(opened)


def _locate(dataset: h5py.Dataset, name: str, variable: str) -> Path:
    """Find a file as HDF5 would, under its bare name too if it was moved, but first beside ours."""
    folder = Path(dataset.file.filename).parent
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(folder))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), folder, folder.resolve()]
    folders += [Path(dataset.file.filename).resolve().parent, Path()]
    for path in (place / part for part in (name, Path(name).name) for place in folders):
        if path.is_file():
            return path
    raise ValueError(
        f"{dataset.name} takes its values from {name}, which is missing; keep that file in its "
        f"place beside {Path(dataset.file.filename).name}"
    )


def _read_external(dataset: h5py.Dataset, box: Selection) -> np.ndarray:
    """Return a part of a dataset whose bytes lie in raw files, one after another."""
    shape = dataset.shape
    # Whole images are mapped, so that only the rows that are wanted come from the disk.
    lead = max(len(shape) - 2, 0)
    size = math.prod(shape[lead:]) * dataset.dtype.itemsize
    values = np.empty([len(each) for each in box], dataset.dtype)
    segments = dataset.external
    for place in np.ndindex(values.shape[:lead]):
        image = [each[at] for each, at in zip(box, place, strict=False)]
        start = int(np.ravel_multi_index(image, shape[:lead])) * size if lead else 0
        pieces = list(_pieces(dataset, segments, start, start + size))
        raw = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        values[place] = raw.view(dataset.dtype).reshape(shape[lead:])[_indexer(box[lead:])]
    return values


def _pieces(dataset: h5py.Dataset, segments: Any, start: int, stop: int) -> Iterator[np.ndarray]:
    """Yield a range of the bytes of external storage."""
    passed = 0
    for name, offset, size in segments:
        low, high = max(start - passed, 0), min(stop - passed, size)
        passed += size
        if low < high:
            path = _locate(dataset, os.fsdecode(name), "HDF5_EXTFILE_PREFIX")
            if path.stat().st_size < offset + high:
                raise ValueError(f"{dataset.name} takes its values from {path}, which is truncated")
            yield np.memmap(path, np.uint8, "r", offset + low, high - low)
