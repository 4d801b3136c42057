"""Filtered back-projection of a parallel beam, as a peer."""

import numpy as np

from cil_mmgksof import Scan
from cil_mmgksof.scan.projector import projector


def filtered_back_projection(scan: Scan) -> np.ndarray:
    """Return the frames of a scan whose pixels and bins are 1 wide, by Ram and Lak's filter."""
    length = 4 * scan.bins
    lags = abs(np.fft.fftfreq(length, 1 / length))
    ramp = np.where(lags % 2, -1 / (np.pi * np.maximum(lags, 1)) ** 2, (lags == 0) / 4)
    filtered = np.fft.irfft(np.fft.rfft(scan.sinogram, length) * np.fft.rfft(ramp).real)
    images = projector(scan).rmatvec(filtered[..., : scan.bins]) * np.pi / scan.views
    return images.reshape(scan.frames, *scan.image_shape)
