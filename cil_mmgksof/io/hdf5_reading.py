"""HDF5 as facilities use it: compression filters, links to other files, and no file locks."""

import importlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading, with a lock only if its file system has locks."""
    with suppress(ImportError):  # `check_readable` names it if a dataset needs it.
        importlib.import_module("hdf5plugin")
    try:
        return h5py.File(path)
    except OSError as error:
        if isinstance(error, BlockingIOError) or "unable to lock" not in str(error).lower():
            raise
    try:
        return h5py.File(path, locking=False)
    except OSError as error:
        if "unable to lock" not in str(error).lower():
            raise
        raise ValueError("its file system has no locks; set HDF5_USE_FILE_LOCKING=FALSE") from error


def follow(group: h5py.Group, name: str) -> Any:
    """Return a member of a group, or None if it is absent or a link that leads nowhere."""
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError):
        return None


def members(group: h5py.Group, kind: type) -> Iterator[tuple[str, Any]]:
    """Yield the names and the members, of one kind, that can be reached."""
    for name in group:
        if isinstance(member := follow(group, name), kind):
            yield name, member


def check_link(group: h5py.Group, name: str) -> None:
    """Refuse a link that leads nowhere, saying where it should lead."""
    link = group.get(name, getlink=True) if follow(group, name) is None else None
    if isinstance(link, h5py.ExternalLink):
        raise ValueError(
            f"{group.name}/{name} links to {link.path} in {link.filename}, which cannot be "
            "opened; keep that file in its place beside this one"
        )
    if isinstance(link, h5py.SoftLink):
        raise ValueError(f"{group.name}/{name} links to {link.path}, which is missing")


def is_written(dataset: h5py.Dataset) -> bool:
    """Return whether a dataset holds values, and does not merely have room for them."""
    return bool(dataset.size and (dataset.is_virtual or dataset.id.get_storage_size()))


def check_readable(dataset: h5py.Dataset) -> None:
    """Refuse a dataset that HDF5 would fill with zeros, or could not unpack."""
    if dataset.size and not is_written(dataset):
        raise ValueError(f"{dataset.name} claims shape {dataset.shape}, but was never written")
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code = properties.get_filter(index)[0]
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"{dataset.name} is compressed with HDF5's filter {code}, which is not installed; "
                "hdf5plugin supplies the usual ones"
            )
