"""PNG through Pillow, and the ESRF's EDF through fabio."""

from pathlib import Path

import numpy as np

from cil_mmgksof.io.loading import require_room

_PNG_DEPTH = 24  # The byte that gives the bits per channel.


def load_png(path: Path) -> np.ndarray:
    """Return a grey picture, (rows, columns), with its values as they are stored."""
    from PIL import Image

    try:
        with Image.open(path) as picture:
            require_room(picture.size[::-1], np.dtype(np.uint32))
            if picture.mode == "L" or picture.mode.startswith("I"):
                return np.asarray(picture)
            channels = np.asarray(picture.convert("RGB"))
    except Image.DecompressionBombError as error:
        raise MemoryError(str(error)) from error
    if np.ptp(channels, axis=-1).any():
        raise ValueError("it holds a colour picture, not one value per detector pixel")
    with path.open("rb") as file:
        if file.read(_PNG_DEPTH + 1)[-1] > 8:  # Pillow keeps only 8 bits of such a channel.
            raise ValueError("it has several channels of 16 bits; save it with one")
    return channels[..., 0]


def load_edf(path: Path) -> np.ndarray:
    """Return (rows, columns), or (images, rows, columns) if the file has several."""
    from fabio.edfimage import EdfImage

    with EdfImage() as file:
        file.read(str(path))
        # Fabio would fill up what is missing with zeros.
        if file.incomplete_file or not file.nframes:
            raise EOFError("it ends within an image")
        require_room((file.nframes, *file.shape), np.dtype(file.dtype))
        images = [np.array(frame.data) for frame in file.frames()]
    if len({(image.shape, image.dtype) for image in images}) > 1:
        raise ValueError("its images differ in size or type")
    return images[0] if len(images) == 1 else np.stack(images)
