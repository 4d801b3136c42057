"""A beam that drifts or flickers, or flats of another exposure: one offset in each view."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.repair.air import Air
from cil_mmgksof.repair.sinogram import Sinogram, running_median
from cil_mmgksof.scan.findings import Finding

_LEAST = 0.003  # of the contrast
_SIGNIFICANT = 4.0
_SLOW = 15  # views
_FEWEST_VIEWS = 40
_PARTS = 8


def find_beam_levels(airs: Sequence[Air], *, contrast: float) -> Doubles | None:
    """Return each view's offset from the air of some bands of rows, or None if it is negligible.

    The noise in the air would pass into every bin, so only the changes that exceed it are kept.
    """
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


def find_flicker(row: Sinogram, *, contrast: float) -> Doubles | None:
    """Return each view's offset where there is no air, or None if it is negligible.

    Only flicker can be told from the object then: it raises all parts of the detector alike, and
    is smooth neither in angle nor in time.
    """
    count = len(row.values)
    if row.angles is None or count < _FEWEST_VIEWS:
        return None
    parts = np.array([part.mean(axis=1) for part in np.array_split(row.values, _PARTS, axis=1)])
    waves = np.deg2rad(row.angles)[:, None] * np.arange(min(count // 16, 12) + 1)
    by_angle = np.c_[np.cos(waves), np.sin(waves)]
    slow = np.zeros_like(parts)
    for _ in range(3):
        rest = parts - (by_angle @ np.linalg.lstsq(by_angle, (parts - slow).T, 1e-3)[0]).T
        slow = running_median(rest, _SLOW)
    fast = rest - slow
    covariance = fast @ fast.T / count
    # This mean of the parts is the one in which the object's own changes cancel best.
    shares = np.linalg.pinv(covariance, 1e-8, hermitian=True).sum(axis=1)
    if shares.sum() <= 0:
        return None
    levels = shares @ fast / shares.sum()
    by_chance = np.median(np.linalg.eigvalsh(covariance)) / _PARTS
    if levels.var() < max((_LEAST * contrast) ** 2, 3 * by_chance):
        return None
    return levels * (1 - by_chance / levels.var())


def describe_flicker(levels: Doubles) -> Finding:
    """Report the flicker that was subtracted."""
    return Finding(
        fault="beam",
        message=f"the beam flickers by about {levels.std():.3g}, which is subtracted; "
        "no air is in view, so a slow drift cannot be seen",
        values={"mean": 0.0, "lowest": float(levels.min()), "highest": float(levels.max())},
    )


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
