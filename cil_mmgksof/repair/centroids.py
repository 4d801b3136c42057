"""The rotation axis from the centroids of the views, for an object that may move.

The centroid of a whole view lies at ``c + x(t) cos θ − y(t) sin θ``, where ``c`` is the axis and
``(x, y)`` the object's centre of mass, however it deforms or changes contrast. Its path is taken as
a Gaussian process of unknown size and pace. The estimate is averaged over those, so its doubt grows
where a motion could mimic an offset, and a still object wins where it explains as much.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.repair.air import shadow
from cil_mmgksof.repair.rays import Rays
from cil_mmgksof.repair.sinogram import Sinogram, bends, robust_size

_MOST_VIEWS = 256
_FEWEST_VIEWS = 5
_WORST_CONDITION = 300
_STEADY_TOTALS = 0.005  # the share by which they may vary with the angle
_HARMONICS = np.arange(2, 8)
_SCATTERS = np.geomspace(0.003, 10, 22)  # of a centroid, in bins
_MOTIONS = np.geomspace(0.03, 300, 13)  # of the centre of mass, in bins
_ODDS_OF_REST = 3.0  # as a logarithm


class AxisEstimate(NamedTuple):
    """The column on which the axis falls, and its standard error in bins.

    It is `sound` if the data bear out all that its method assumes.
    """

    column: float
    doubt: float
    sound: bool = False


def axis_from_centroids(row: Sinogram, rays: Rays, *, contrast: float) -> AxisEstimate | None:
    """Estimate the axis from views that hold the whole object, and in which air reads 0."""
    if len(row.values) < _FEWEST_VIEWS:
        return None
    if len(row.values) > _MOST_VIEWS:
        # A regular stride could keep one direction alone.
        chosen = np.random.default_rng(0).choice(len(row.values), _MOST_VIEWS, replace=False)
        row = row.select(np.sort(chosen))
    inside = ndimage.maximum_filter1d(shadow(row.values, contrast=contrast), 5, axis=1)
    # These are the places and weights on a flat detector through the axis.
    columns, source = np.arange(row.bins), rays.scan.source_distance or np.inf
    places = np.array([rays.offset(column) for column in range(row.bins)]) / rays.bin_width
    masses = row.values * inside * abs(np.gradient(places)) * np.cos(rays.fan_angles(columns))
    seen = masses.sum(axis=1) > 0.1 * max(np.median(masses.sum(axis=1)), 0)
    if row.angles is None or seen.sum() < _FEWEST_VIEWS:
        return None
    masses, angles, times = masses[seen], np.deg2rad(row.angles[seen]), row.times[seen]
    totals = masses.sum(axis=1)
    centroids = masses @ places / totals
    squares = masses @ places**2 / totals
    radius = np.sqrt(abs(squares.mean() - centroids.mean() ** 2))

    # In a fan, near parts loom larger. Beam hardening, which shows in the totals, bends it too.
    fan = left = radius * rays.bin_width / source
    if fan and (looming := _looming(centroids, squares, angles, times)) is not None:
        shifts, depths = np.array(looming) * rays.bin_width / source
        centroids, totals, left = centroids + shifts, totals * (1 + depths), 2 * fan**2
    hardening = _change_with_angle(totals, angles, times)
    sizes = np.minimum(fan ** (_HARMONICS - 1), left) / 2 + 2 * hardening / _HARMONICS**2
    waves, sizes = angles[:, None] * _HARMONICS, radius * sizes
    still = np.c_[np.ones_like(angles), np.cos(angles), np.sin(angles)] * row.bins
    design = np.c_[still, np.cos(waves) * sizes, np.sin(waves) * sizes]

    turns = angles[:, None] - angles
    directions = np.cos(turns) + (2 * left) ** 2 * np.cos(2 * turns)
    mean, doubt = _constant_term(centroids, design, [directions * each for each in _paths(times)])
    offset = mean * row.bins * rays.bin_width / (1 + 2 * fan**2)
    # Rings move every centroid alike.
    rings = robust_size(bends(np.median(row.values, axis=0)))
    rings *= np.linalg.norm(inside.mean(axis=0) * (places - centroids.mean())) / totals.mean()
    doubt = float(np.hypot(doubt * row.bins, rings))
    return AxisEstimate(rays.column(offset), doubt, hardening < _STEADY_TOTALS)


def _looming(
    centroids: Doubles, squares: Doubles, angles: Doubles, times: Doubles
) -> tuple[Doubles, Doubles] | None:
    """Return what a fan takes from each centroid and total, times the source's distance.

    With ``s`` across the rays and ``d`` along them, these are ``2 cov(s, d) + mean(s) mean(d)`` and
    ``mean(d)``. Depth is what a turn brings across, so both follow from how the mean and the
    variance change with the angle, in views of about the same time. None if those are too alike.
    """
    gaps = (times[:, None] - times) ** 2
    nearness = np.exp(-gaps / (0.2 + np.sort(gaps, axis=1)[:, 2:3]))
    slopes = []
    for values, order in ((centroids, 1), (squares - centroids**2, 2)):
        turns = order * (angles - angles[:, None])
        terms = np.stack([np.ones_like(turns), np.cos(turns), np.sin(turns)], axis=1)
        weighted = terms * nearness[:, None]
        normal = weighted @ terms.transpose(0, 2, 1)
        if np.median(np.linalg.cond(normal)) > _WORST_CONDITION:
            return None
        slopes.append(
            order * (np.linalg.pinv(normal, 1e-4) @ (weighted @ values)[..., None])[:, 2, 0]
        )
    depths = -slopes[0]
    return -slopes[1] + centroids * depths, depths


def _change_with_angle(totals: Doubles, angles: Doubles, times: Doubles) -> float:
    """Return by what share the totals vary, apart from what changes between whole frames."""
    if np.ptp(times) > 0 and np.median(abs(np.diff(angles))) * len(angles) > 4 * np.pi:
        totals = totals / np.polynomial.Polynomial.fit(times, totals, 1)(times)
        return min(robust_size(np.diff(totals)), robust_size(totals - 1))
    return robust_size(totals / np.median(totals) - 1)


def _paths(times: Doubles) -> list[Doubles]:
    """Return covariances of paths in time, from jerky to steady."""
    span, gaps = np.ptp(times), abs(times[:, None] - times)
    if not span:
        return [np.zeros_like(gaps)]
    smooth = [gaps / (share * span) for share in (0.04, 0.2, 1.0)]
    return [np.exp(-gaps / span)] + [(1 + each + each**2 / 3) * np.exp(-each) for each in smooth]


def _constant_term(
    centroids: Doubles, design: Doubles, motions: list[Doubles]
) -> tuple[float, float]:
    """Return the mean and deviation of the first coefficient; all have standard normal priors."""
    sizes, scatters = (each.ravel() for each in np.meshgrid(np.r_[0, _MOTIONS], _SCATTERS))
    prior = np.where(sizes > 0, -np.log(len(_MOTIONS)), _ODDS_OF_REST)
    fits = []
    for covariance in motions:
        strengths, modes = np.linalg.eigh(covariance)
        variances = np.outer(sizes**2, strengths.clip(0)) + scatters[:, None] ** 2
        terms, data = modes.T @ design, modes.T @ centroids
        weighted = terms.T / variances[:, None]
        precision = weighted @ terms + np.eye(design.shape[1])
        inverse = np.linalg.inv(precision)
        best = (inverse @ (weighted @ data)[..., None])[..., 0]
        misfit = ((data - best @ terms.T) ** 2 / variances).sum(axis=1) + (best**2).sum(axis=1)
        volume = np.log(variances).sum(axis=1) + np.linalg.slogdet(precision)[1]
        fits.append([prior - (misfit + volume) / 2, best[:, 0], inverse[:, 0, 0]])
    evidence, means, spreads = np.concatenate(fits, axis=1)
    chances = np.exp(evidence - evidence.max())
    mean = np.average(means, weights=chances)
    return float(mean), float(np.sqrt(np.average(spreads + (means - mean) ** 2, weights=chances)))
