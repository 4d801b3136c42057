"""How well a result fits its data, and why not."""

from dataclasses import dataclass

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats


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


def assess_fit(*, residual: Floats, data: Floats, weights: Floats, views: tuple[int, ...]) -> Fit:
    """Measure a `residual` against the noise in `data`.

    The arrays are (all views, detector rows, bins), and `views` counts those of each frame.
    """
    from cil_mmgksof.scan.noise import estimate_noise

    bins = data.shape[-1]
    noise = estimate_noise(data.reshape(-1, bins), weights.reshape(-1, bins)) or 1.0
    scaled = residual * np.sqrt(weights) / np.float32(noise)
    return Fit(
        ratio=float(np.sqrt(np.mean(scaled**2, dtype=float))),
        by_view=np.sqrt(np.mean(scaled**2, axis=(1, 2), dtype=float)),
        by_bin=np.sqrt(np.mean(scaled**2, axis=(0, 1), dtype=float)),
        residual=scaled[:, scaled.shape[1] // 2],
    )
