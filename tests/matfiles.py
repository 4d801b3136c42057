"""MAT files in the layouts of the Helsinki data sets, which are too large to keep here."""

import h5py
import numpy as np
from scipy import sparse
from scipy.io import savemat

from cil_mmgksof.scan.projector import projector


def save_mat(path, variables, version):
    """Write dicts as structs and lists of dicts as struct arrays, in MAT version 5 or 7.3."""
    if version == 5:
        savemat(path, {name: _struct_array(v) for name, v in variables.items()}, appendmat=False)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\0\x02IM")
    return path


def _struct_array(value):
    if not isinstance(value, list):
        return value
    records = np.empty(len(value), [(name, object) for name in value[0]])
    for index, struct in enumerate(value):
        records[index] = tuple(struct.values())
    return records


def _store(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            _store(node, field, item)
    elif isinstance(value, list):
        node, kind = group.create_group(name), "struct"
        pool = group.file.require_group("#refs#")
        for field in value[0]:
            references = [[_store(pool, str(len(pool)), struct[field]).ref] for struct in value]
            node.create_dataset(field, data=references, dtype=h5py.ref_dtype)
    elif sparse.issparse(value):
        node, kind, value = group.create_group(name), "double", value.tocsc()
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["data"] = value.data.astype(float)
        node["ir"], node["jc"] = value.indices.astype(np.uint64), value.indptr.astype(np.uint64)
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T.astype(float)), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def matrix_variables(blocks, images, bins):
    """Return `A` and `sinogram` for blocks that act on images in MATLAB's order."""
    matrix = sparse.block_diag(blocks, "csc")
    measured = matrix @ np.concatenate([image.ravel("F") for image in images])
    return {"A": matrix, "sinogram": measured.reshape((bins, -1), order="F"), "normA": 1.0}


def heltomo_struct(sinogram, angles, *, source=60.0, span=90.0, pixel=1.0, suffix="Post"):
    parameters = {
        "geometryType": "Cone",
        "distanceSourceOrigin": source,
        "distanceSourceDetector": span,
        "angles": np.asarray(angles, float),
        "numDetectors" + suffix: sinogram.shape[1],
        "effectivePixelSize" + suffix: pixel,
        "pixelSize" + suffix: pixel * span / source,
    }
    return {"type": "2d", "sinogram": sinogram, "parameters": parameters}


def project(scan, images):
    return projector(scan).matvec(np.asarray(images)).reshape(scan.sinogram.shape)
