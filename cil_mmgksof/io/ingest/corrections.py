"""From what the detector saw to line integrals and their weights."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cil_mmgksof.errors import NoMeasurementsError
from cil_mmgksof.io.ingest.exposures import Exposures, Window
from cil_mmgksof.io.loading import Fields, log


def load_weights(weights: Exposures, window: Window) -> np.ndarray:
    """Return stored weights in a window. Variances add, so a dead pixel spoils its block."""
    if weights.shape[1] == 1:
        window = replace(window, rows=range(1))
    if window.binning == 1:
        return weights.load(window)
    with np.errstate(divide="ignore"):
        return 1 / replace(weights, decode=lambda values: 1 / values.astype(np.float32)).load(
            window
        )


def to_attenuation(fields: Fields, flat: Any, dark: Any, *, weigh: bool) -> None:
    """Replace counts by −log((counts − dark) / (flat − dark)), masking where that has no value."""
    log.info("values: counts, turned into line integrals with the flat and dark fields")
    signal = np.subtract(fields["sinogram"], dark, dtype=np.float32)
    beam = np.subtract(flat, dark, dtype=np.float32)
    with np.errstate(all="ignore"):
        fields["sinogram"] = np.log(beam) - np.log(signal)
    dead = (signal <= 0) | (beam <= 0)
    if dead.all():
        raise NoMeasurementsError("no count, or none of the flat field, is above the dark field")
    if weigh:
        # The variance of the logarithm of a Poisson count is one over that count.
        counts = np.where(np.isfinite(signal) & ~dead, signal, np.float32(1))
        fields["weights"] = counts * fields.get("weights", np.float32(1))
    if dead.any():
        warnings.warn(
            f"{np.count_nonzero(dead)} of {dead.size} measurements are masked, "
            "as they or their flat field are not above the dark field",
            stacklevel=3,
        )
        _mask(fields, dead)


def mask_dead_pixels(
    fields: Fields, dead_pixels: Sequence[int] | str, *, bins: int, binning: int
) -> None:
    """Give no weight to some of the file's `bins` or, for "nan", to all that is not finite."""
    if isinstance(dead_pixels, str):
        if dead_pixels != "nan":
            raise ValueError(f"dead pixels are bin numbers or 'nan'; got {dead_pixels!r}")
        dead = ~np.isfinite(fields["sinogram"])
    else:
        numbers = np.arange(bins)
        if np.asarray(dead_pixels).dtype == bool or not np.isin(dead_pixels, numbers).all():
            raise ValueError(f"dead pixels are bin numbers from 0 to {bins - 1}; got {dead_pixels}")
        dead = (
            Exposures(np.isin(numbers, dead_pixels), ["bins"]).load(Window(range(1), binning)) > 0
        )
    _mask(fields, dead)


def check_alive(fields: Fields) -> None:
    """Refuse measurements of which none counts, as in a dead detector row."""
    if not np.any(fields.get("weights", 1)):
        raise NoMeasurementsError("every measurement is masked: the weights are all 0")
    if not np.isfinite(fields["sinogram"]).any():
        raise NoMeasurementsError("every measurement is NaN or infinite")


def _mask(fields: Fields, dead: np.ndarray) -> None:
    fields["weights"] = np.where(dead, np.float32(0), fields.get("weights", np.float32(1)))
