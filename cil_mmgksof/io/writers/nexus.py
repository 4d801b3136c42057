"""CIL's NeXus files of `ImageData`."""

import h5py
import numpy as np

from cil_mmgksof.io.readers.nexus import DATA


def write_images(file: h5py.File, images: np.ndarray, pixel_size: float) -> None:
    """Store (frames, *space) images so that CIL's reader opens them as `ImageData`."""
    file.attrs["creator"] = np.bytes_("NEXUSDataWriter.py")  # CIL opens nothing else.
    file.create_group("entry1/tomo_entry").attrs["NX_class"] = "NXentry"
    frames, *space = images.shape
    slices, rows, columns = space if len(space) == 3 else (0, *space)
    sizes = {"channel": frames, "vertical": slices, "horizontal_y": rows, "horizontal_x": columns}
    # CIL drops axes of size 1.
    labels = [label for label, size in sizes.items() if size > 1]
    data = file.create_dataset(DATA, data=images.squeeze())
    data.attrs.update({f"dim{axis}": label for axis, label in enumerate(labels)})
    data.attrs.update(data_type="ImageData", channels=frames, channel_spacing=1.0)
    for axis, size in zip("xyz", (columns, rows, slices), strict=True):
        data.attrs[f"voxel_num_{axis}"] = size
        data.attrs[f"voxel_size_{axis}"] = pixel_size
        data.attrs[f"center_{axis}"] = 0.0
