"""How well a result fits its data, and why not."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.repair.causes import RINGS, SMOOTHING, is_striped, likeliest_cause
from cil_mmgksof.scan.blur import estimate_blurred_noise

_MOST_ROWS = 16
_FEWEST_BINS = 16
_LEAST_NOISE = 1e-5  # of the largest measurement
_BROAD = 2.0  # bins; smoothing by this leaves 0.38 of independent noise


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """The residual ``Hu − b`` of a result, measured in noise levels.

    Attributes
    ----------
    ratio : float
        Its root mean square: about 1 or less where the model fits.
    by_view : float64 array, shape (all views,)
        The same for each view, frame after frame.
    by_bin : float64 array, shape (bins,)
        The same for each detector bin.
    residual : float32 array, shape (all views, bins)
        The residual itself; of a volume, that of the middle detector row.
    cause : str
        The likeliest cause of a structured residual, or empty if it looks like noise.
    """

    ratio: float
    by_view: Doubles
    by_bin: Doubles
    residual: Floats
    cause: str = ""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fit) and all(
            np.array_equal(value, vars(other)[name]) for name, value in vars(self).items()
        )


def assess_fit(*, residual: Floats, data: Floats, weights: Floats, views: tuple[int, ...]) -> Fit:
    """Measure a `residual` against the noise in `data`, and say why if it is more than noise.

    The arrays are (all views, detector rows, bins), and `views` counts those of each frame.
    Measurements of weight 0 are not counted.
    """
    rows, bins = data.shape[1:]
    some = np.s_[:, :: rows // _MOST_ROWS + 1]
    noise = estimate_blurred_noise(data[some].reshape(-1, bins), weights[some].reshape(-1, bins))
    noise = max(noise, _LEAST_NOISE * float(abs(data[some]).max())) or 1.0

    def scaled(array: Floats, row: int) -> Doubles:
        return (array[:, row] * np.sqrt(weights[:, row])).astype(float) / noise

    squares, counts = np.zeros((2, len(data), bins))
    broad = np.zeros(rows)
    for row in range(rows):
        squares += scaled(residual, row) ** 2
        counts += weights[:, row] > 0
    for view in range(len(data)):
        smooth = ndimage.gaussian_filter(residual[view] * np.sqrt(weights[view]) / noise, _BROAD)
        broad += np.sum(smooth**2, axis=1)
    count = max(counts.sum(), 1)
    ratio, broad_ratio = math.sqrt(squares.sum() / count), math.sqrt(broad.sum() / count)

    # A grid cannot follow sharp edges, which leaves a fine residual even where all is well. And
    # without noise any residual is many noise levels, so it must also matter beside the signal.
    signal = float(np.std([scaled(data, row) for row in range(rows)[some[1]]]))
    worst = int(broad.argmax())
    cause = ""
    if bins >= _FEWEST_BINS and len(data) > 1:
        if (
            broad_ratio > max(1.2, 0.015 * signal)
            or ratio > max(5, 0.2 * signal)
            or math.sqrt(squares.max() / rows) > max(15, 1.5 * signal)
        ):
            measured = weights[:, worst] > 0
            cause = likeliest_cause(residual[:, worst] * measured, data[:, worst], measured, views)
            if cause == SMOOTHING and broad_ratio < 0.05 * signal:  # That much is the method's aim.
                cause = ""
        elif ratio > 0.015 * signal and is_striped(scaled(residual, worst)):
            cause = RINGS
    return Fit(
        ratio=ratio,
        by_view=np.sqrt(squares.sum(axis=1) / counts.sum(axis=1).clip(1)),
        by_bin=np.sqrt(squares.sum(axis=0) / counts.sum(axis=0).clip(1)),
        residual=scaled(residual, rows // 2).astype(np.float32),
        cause=cause and f"the images do not fit the data; most likely {cause}",
    )
