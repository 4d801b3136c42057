"""PDHG tuned against the truth. That takes minutes a scan, so its images can be kept."""

import hashlib
from pathlib import Path

import numpy as np

from cil_mmgksof import Scan


def tuned_pdhg(scan: Scan, truth: np.ndarray, cache: Path | None) -> np.ndarray:
    """Return the images of space-time TV at its best weights, from the folder `cache` if there."""
    from cil_mmgksof.plugin.baselines import tune_pdhg

    name = hashlib.sha256(scan.sinogram.tobytes() + truth.tobytes()).hexdigest()[:16]
    path = cache and cache / f"{name}.npy"
    if path and path.exists():
        return np.load(path)
    images, _ = tune_pdhg(scan, truth=truth)
    if path:
        np.save(path, images)
    return images
