"""The gain, offset and rigid motion that take a volume to some views of the same sample.

This is 2D/3D registration by Gauss-Newton steps, from broad detail to fine. A parameter is kept
only if Student's test tells it from no change. Its standard error is the jackknife's over the
views, so it holds all that the fit leaves out: blurred noise, the grid's error, a deformation.

References
----------
Lucas and Kanade, "An iterative image registration technique with an application to stereo vision",
1981. MacKinnon, Nielsen and Webb, "Fast and reliable jackknife and bootstrap methods for
cluster-robust inference", 2023.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg, ndimage
from scipy.special import stdtrit

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.scan.projector import projector
from cil_mmgksof.scan.record import Scan

ENOUGH_VIEWS = 8  # for a standard error; fewer are cut into stretches of the detector
_LEVEL = 0.001  # how often a parameter is changed in vain. A false shift would be read as motion.
_WIDEST = 1 / 16  # of the detector: the first blur, and so about the longest shift that is found
_WOBBLE = 0.5  # bins by which a view may be off by itself
_MOST_STEPS, _SETTLED = 8, 0.005  # at each blur; and the step that ends them, as a share of it


@dataclass(frozen=True, eq=False)
class Alignment:
    """The views are ``gain · H(moved volume) + offset``.

    Attributes
    ----------
    gain, offset : float
    shift : float64 array, shape (len(space),)
        In pixels, along the array's axes.
    turns : float64 array, shape (1,) or (3,)
        In radians, about the `centre`, in the plane of each pair of axes.
    centre : float64 array, shape (len(space),)
    """

    gain: float
    offset: float
    shift: Doubles
    turns: Doubles
    centre: Doubles

    def move(self, volume: Floats, *, order: int = 3) -> Floats:
        """Return the moved `volume`, by splines of this `order`."""
        if not (self.shift.any() or self.turns.any()):
            return volume
        spin = np.zeros((volume.ndim, volume.ndim))
        spin[np.triu_indices(volume.ndim, 1)] = self.turns
        back = linalg.expm(spin.T - spin)
        start = self.centre - back @ (self.centre + self.shift)
        return ndimage.affine_transform(volume, back, start, order=order, mode="nearest")


class Comparison:
    """The views of a scan of one frame, against the projections of a volume."""

    def __init__(self, scan: Scan) -> None:
        self._operator, self._shape = projector(scan), (-1, scan.views, scan.bins)
        self.data = scan.sinogram.reshape(self._shape)
        weights = np.ones_like(scan.sinogram) if scan.weights is None else scan.weights
        self.roots = np.sqrt(weights).reshape(self._shape)

    def project(self, volume: Floats) -> Floats:
        """Return the projections, shape (rows, views, bins)."""
        return self._operator.matvec(volume).reshape(self._shape)

    def weighted(self, values: Floats, blur: float = 0.0) -> Floats:
        """Return `values` by the roots of their weights, under a `blur` of so many bins."""
        values = (values * self.roots).astype(np.float32)
        return ndimage.gaussian_filter1d(values, blur, axis=-1) if blur else values

    def size(self, values: Floats, blur: float = 0.0) -> float:
        """Return the root mean square of the `weighted` values."""
        square = np.sum(np.square(self.weighted(values, blur)), dtype=float)
        return float(np.sqrt(square / np.count_nonzero(self.roots)))

    def exposure(self, volume: Floats) -> tuple[float, float]:
        """Return the gain and the offset that fit best without any motion."""
        shadow = self.project(volume)
        columns = [shadow, np.ones_like(shadow), _curvature(shadow), self.data]
        gain, offset, _ = _solved(_gram([self.weighted(each, 1.0) for each in columns]))
        return float(gain), float(offset)

    def residual(self, volume: Floats, offset: float) -> Floats:
        """Return the data less the projections."""
        return self.data - self.project(volume) - np.float32(offset)

    def mismatch(self, volume: Floats) -> Floats:
        """Return the residual, less what a blur, flicker or a wobbling stage would explain."""
        shadow, weights = self.project(volume), self.roots**2
        residual, curvature = self.data - shadow, _curvature(shadow)
        slopes = np.gradient(shadow, axis=-1)
        for pattern, most in ((np.ones_like(shadow), np.inf), (slopes, _WOBBLE)):
            along, size = (np.sum(weights * pattern * each, (0, 2)) for each in (residual, pattern))
            residual -= np.clip(along / np.where(size, size, 1), -most, most)[:, None] * pattern
        (share,) = _solved(_gram([self.weighted(each, 1.0) for each in (curvature, residual)]))
        return residual - np.float32(share) * curvature


def align(volume: Floats, views: Comparison, delays: Doubles) -> Alignment:
    """Return what takes `volume` to the `views`, as far as it is significant.

    The views were taken `delays` after the moment of the volume, shape (views,). A steady rigid
    motion over that time is fitted too and ignored, and so is a difference in sharpness.
    """
    fit = _Fit(volume, views, delays)
    values, free = fit.unchanged.copy(), np.ones(len(fit.unchanged), bool)
    values[-2:] = views.exposure(volume)
    levels = max(int(np.log2(_WIDEST * views.data.shape[-1])), 0)
    for blur in 2.0 ** np.arange(levels, 0, -1):
        values, _ = fit.descend(values, free, blur)
    while free.any():
        values, columns = fit.descend(values, free, 1.0)
        errors, groups = _jackknife(columns, fit.clusters)
        bound = stdtrit(groups - 1, 1 - _LEVEL / 2) * errors[: free.sum()]
        proven = abs(values - fit.unchanged)[free] > bound
        if proven.all():
            break
        free[free] = proven
        values = np.where(free, values, fit.unchanged)
    return fit.alignment(values)


class _Fit:
    """The least-squares problem. Its values are the shift, the turns, the gain and the offset."""

    def __init__(self, volume: Floats, views: Comparison, delays: Doubles) -> None:
        self._volume, self._views, self._delays = volume, views, delays[:, None]
        self._planes = list(combinations(range(volume.ndim), 2))
        self._centre = np.array(ndimage.center_of_mass(np.square(volume, dtype=float)))
        self.unchanged = np.array([0.0] * (volume.ndim + len(self._planes)) + [1.0, 0.0])
        # How many pixels a unit of each rigid value moves the sample's edge.
        self._levers = np.repeat([1, max(volume.shape) / 2], [volume.ndim, len(self._planes)])
        self.clusters = _clusters(views.weighted(np.gradient(views.project(volume), axis=-1), 1.0))

    def alignment(self, values: Doubles) -> Alignment:
        shift, turns = np.split(values[:-2], [self._volume.ndim])
        return Alignment(float(values[-2]), float(values[-1]), shift, turns, self._centre)

    def descend(self, values: Doubles, free: np.ndarray, blur: float) -> tuple[Doubles, list]:
        """Return the values that fit best under a `blur`, and their columns, the residual last."""
        for _ in range(_MOST_STEPS):
            columns = self._linearised(values, free, blur)
            step = np.zeros_like(values)
            step[free] = _solved(_gram(columns))[: free.sum()]
            # The linearisation holds for about the width of the blur.
            reach = 2 * blur / self._levers
            step[:-2] = np.clip(step[:-2], -reach, reach)
            values = values + step
            if np.max(abs(step[:-2]) * self._levers) < _SETTLED * blur**2:
                break
        return values, columns

    def _linearised(self, values: Doubles, free: np.ndarray, blur: float) -> list[Floats]:
        now, views = self.alignment(values), self._views
        moved = now.move(self._volume, order=1 if blur > 1 else 3)
        slopes = [
            np.gradient(moved, axis=axis) if side > 1 else 0 * moved
            for axis, side in enumerate(moved.shape)
        ]
        places = np.ix_(*map(np.subtract, map(np.arange, moved.shape), now.centre + now.shift))
        spins = (places[b] * slopes[a] - places[a] * slopes[b] for a, b in self._planes)
        rigid = [-now.gain * views.project(each) for each in (*slopes, *spins)]
        shadow = views.project(moved)
        columns = [*rigid, shadow, np.ones_like(shadow)]
        columns = [each for each, fitted in zip(columns, free, strict=True) if fitted]
        columns += [self._delays * each for each in rigid if self._delays.any()]
        columns += [_curvature(shadow), views.data - now.gain * shadow - now.offset]
        return [views.weighted(each, blur) for each in columns]


def _curvature(shadow: Floats) -> Floats:
    return ndimage.correlate1d(shadow, [1, -2, 1], axis=-1, mode="nearest")


def _clusters(slopes: Floats) -> np.ndarray:
    """Return a number for each view and bin: the view's, or that of a stretch with a like share."""
    views = slopes.shape[1]
    stretches = 1 if views >= ENOUGH_VIEWS else -(-2 * ENOUGH_VIEWS // views)
    so_far = np.cumsum(np.sum(np.square(slopes, dtype=float), axis=0), axis=1)
    shares = so_far / so_far[:, -1:].clip(np.finfo(float).tiny)
    within = np.minimum((shares * stretches).astype(int), stretches - 1)
    return np.arange(views)[:, None] * stretches + within


def _gram(columns: list[Floats]) -> Doubles:
    products = np.zeros((len(columns), len(columns)))
    for view in range(columns[0].shape[1]):
        block = np.array([each[:, view].ravel() for each in columns], float)
        products += block @ block.T
    return products


def _solved(products: Doubles) -> Doubles:
    """Return the multiples of the columns that best give the last one, from their `products`."""
    scales = np.sqrt(products.diagonal()[:-1])
    scales[scales == 0] = 1
    matrix = products[:-1, :-1] / np.outer(scales, scales)
    return np.linalg.lstsq(matrix, products[:-1, -1] / scales, rcond=1e-8)[0] / scales


def _jackknife(columns: list[Floats], clusters: np.ndarray) -> tuple[Doubles, int]:
    """Return the standard errors of the multiples, and the number of clusters behind them."""
    parts = np.array(
        [_gram([each[:, None, clusters == n] for each in columns]) for n in np.unique(clusters)]
    )
    whole = parts.sum(axis=0)
    misses = np.array([_solved(whole - part) for part in parts]) - _solved(whole)
    return np.sqrt((len(parts) - 1) * np.mean(misses**2, axis=0)), len(parts)
