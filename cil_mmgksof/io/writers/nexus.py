"""CIL's NeXus files of `ImageData`."""

from pathlib import Path

import h5py
import numpy as np

from cil_mmgksof.io.atomic import replacing
from cil_mmgksof.io.hdf5_writing import writing_hdf5
from cil_mmgksof.io.readers.nexus import DATA
from cil_mmgksof.io.writers.hdf5 import copy_array
from cil_mmgksof.io.writers.keys import small_keys
from cil_mmgksof.result import Result

# Where all but the images are kept.
GROUP = "entry1/cil_mmgksof"


def write_nexus(path: Path, result: Result) -> None:
    """Store a result so that CIL's reader opens its images as `ImageData`."""
    with replacing(path) as partial, writing_hdf5(partial) as file:
        _write_images(file, result)
        group = file.create_group(GROUP)
        copy_array(group, "flow", result.flow)
        group.update(small_keys(result))


def _write_images(file: h5py.File, result: Result) -> None:
    file.attrs["creator"] = np.bytes_("NEXUSDataWriter.py")  # CIL opens nothing else.
    file.create_group("entry1/tomo_entry").attrs["NX_class"] = "NXentry"
    frames, *space = result.images.shape
    slices, rows, columns = space if len(space) == 3 else (0, *space)
    sizes = {"channel": frames, "vertical": slices, "horizontal_y": rows, "horizontal_x": columns}
    # CIL drops axes of size 1.
    labels = [label for label, size in sizes.items() if size > 1]
    data = copy_array(file, DATA, result.images, squeeze=True)
    data.attrs.update({f"dim{axis}": label for axis, label in enumerate(labels)})
    grid = result.grid
    data.attrs.update(data_type="ImageData", channels=frames, channel_spacing=grid.mean_interval)
    sides = grid.spacing[-1], grid.spacing[-2], grid.spacing[0]
    for axis, size, side in zip("xyz", (columns, rows, slices), sides, strict=True):
        data.attrs[f"voxel_num_{axis}"] = size
        data.attrs[f"voxel_size_{axis}"] = side
        data.attrs[f"center_{axis}"] = 0.0
