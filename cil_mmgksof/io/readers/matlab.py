"""MAT files of version 5 and 7.3, as one kind of dictionary."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse
from scipy.io import loadmat

from cil_mmgksof.io.hdf5_reading import open_hdf5
from cil_mmgksof.io.loading import container, load
from cil_mmgksof.io.readers.mat5 import check_structure


def load_variables(path: Path) -> dict[str, Any]:
    """Return a file's variables, squeezed: a struct is a dict, and an array of structs a list."""
    if container(path) == "mat5":
        check_structure(path.read_bytes())
        with path.open("rb") as stream:
            variables = loadmat(stream, simplify_cells=True)
        return {name: value for name, value in variables.items() if not name.startswith("__")}
    with open_hdf5(path) as file:
        return {name: _convert(file[name]) for name in file if not name.startswith("#")}


def _convert(node: h5py.Group | h5py.Dataset) -> Any:
    if isinstance(node, h5py.Dataset):
        if _holds_references(node):
            return [_convert(node.file[reference]) for reference in load(node).flat]
        # HDF5 sees MATLAB's column-major arrays with their axes reversed.
        return np.empty(0) if "MATLAB_empty" in node.attrs else load(node).T.squeeze()
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node)
    fields = {name: _convert(child) for name, child in node.items()}
    # In an array of structs each field is a list of references, with no class of its own.
    if fields and all(
        _holds_references(child) and "MATLAB_class" not in child.attrs for child in node.values()
    ):
        return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
    return fields


def _holds_references(node: h5py.Group | h5py.Dataset) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def _sparse(group: h5py.Group) -> sparse.csc_matrix:
    starts = load(group["jc"]).astype(np.int64)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    if "data" not in group:
        return sparse.csc_matrix(shape)
    # Indices are stored unsigned; as int64, an absurd one stays out of range instead of wrapping.
    rows = load(group["ir"]).astype(np.int64)
    return sparse.csc_matrix((load(group["data"]), rows, starts), shape=shape)
