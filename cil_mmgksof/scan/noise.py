"""The noise level of a sinogram, read from the sinogram itself."""

import numpy as np

from cil_mmgksof.krylov.linear import Floats


def estimate_noise(rows, weights) -> float:
    """Return the noise's standard deviation."""
    return float(np.median(abs(np.diff(rows, 4)))) / 0.6745 / 70**0.5
