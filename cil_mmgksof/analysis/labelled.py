"""CIL's images as arrays of frames. They are known by their labels, so CIL is not imported."""

from typing import Any

import numpy as np

_TIME = "channel"
_SPACE = ("vertical", "horizontal_y", "horizontal_x")


def as_frames(images: Any) -> Any:
    """Return a CIL container as an array of shape (frames, *space), and anything else as it is.

    The frames are the channels, or the members of a block or a list. An image without channels is
    one frame.
    """
    members = getattr(images, "containers", images)
    if isinstance(members, tuple | list) and any(map(_is_labelled, members)):
        return np.concatenate([as_frames(member) for member in members])
    if not _is_labelled(images):
        return images
    labels = list(images.dimension_labels or ())
    order = [labels.index(label) for label in (_TIME, *_SPACE) if label in labels]
    array = images.as_array()
    if len(order) != array.ndim:
        names = ", ".join(getattr(label, "value", label) for label in labels)
        raise ValueError(f"a container must hold images, but its axes are: {names or 'unnamed'}")
    return array.transpose(order) if _TIME in labels else array.transpose(order)[None]


def labelled_units(images: Any) -> dict[str, Any]:
    """Return the `pixel_size` and `times` in the geometry of CIL's `ImageData`, or nothing.

    Voxels that are not cubes have a size for each axis. CIL's default channel spacing, 1, counts
    frames.
    """
    grid = getattr(images, "geometry", images)
    if not hasattr(grid, "voxel_size_x"):
        return {}
    sizes = zip(_SPACE, (grid.voxel_size_z, grid.voxel_size_y, grid.voxel_size_x), strict=True)
    sides = tuple(float(size) for label, size in sizes if label in grid.dimension_labels)
    is_cube = np.allclose(sides, sides[-1], rtol=1e-6, atol=0)
    interval = float(grid.channel_spacing)
    return {
        "pixel_size": sides[-1] if is_cube else sides,
        "times": None if interval == 1 else interval * np.arange(max(grid.channels, 1)),
    }


def _is_labelled(value: Any) -> bool:
    return hasattr(value, "as_array") and hasattr(value, "dimension_labels")
