"""A beam that drifts or flickers, or flats of another exposure: one offset in each view."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.repair.air import Air
from cil_mmgksof.scan.findings import Finding

_LEAST = 0.003  # of the contrast
_SIGNIFICANT = 4.0
_SLOW = 15  # views


def find_beam_levels(airs: Sequence[Air], *, contrast: float) -> Doubles | None:
    """Return each view's offset from the air of some bands of rows, or None if it is negligible.

    The noise in the air would pass into every bin, so only the changes that exceed it are kept.
    """
    if not airs:
        return None
    means = np.array([air.levels.mean() for air in airs])
    levels = np.median(means) + np.mean([air.levels for air in airs] - means[:, None], axis=0)
    scatter = float(np.mean([air.scatter for air in airs])) / len(airs) ** 0.5
    bias = float(np.mean([air.bias for air in airs]))

    slow = ndimage.uniform_filter1d(levels, _SLOW, mode="reflect")
    drift = _beyond_noise(slow - levels.mean(), scatter / _SLOW**0.5, len(levels) / _SLOW)
    changes = drift + _beyond_noise(levels - slow, scatter, len(levels))
    doubt = np.hypot(bias, scatter / len(levels) ** 0.5)
    shifted = abs(levels.mean()) > max(_SIGNIFICANT * doubt, _LEAST * contrast)
    varies = changes.std() > _LEAST * contrast or abs(changes).max() > 5 * _LEAST * contrast
    return levels.mean() + changes if shifted or varies else None


def describe_beam(levels: Doubles) -> Finding:
    """Report the `levels` that were subtracted."""
    low, high = float(levels.min()), float(levels.max())
    reads = f"{low:.3g}" if f"{low:.2g}" == f"{high:.2g}" else f"from {low:.3g} to {high:.3g}"
    return Finding(
        fault="beam",
        message=f"the beam differs from the flat field: air reads {reads}, which is subtracted",
        values={"mean": float(levels.mean()), "lowest": low, "highest": high},
    )


def _beyond_noise(changes: Doubles, noise: float, count: float) -> Doubles:
    """Shrink `changes`, of which `count` are independent, by the share that is noise."""
    power = float(np.mean(changes**2))
    real = power > noise**2 * (1 + _SIGNIFICANT * (4 / count) ** 0.5)
    share = 1 - noise**2 / power if real else 0.0
    return np.where(abs(changes) > 1.5 * _SIGNIFICANT * noise, changes, share * changes)
