"""From what the detector saw to line integrals and their weights."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .loading import Fields, log


def to_attenuation(fields: Fields, flat: Any, dark: Any) -> None:
    """Replace counts by −log((counts − dark) / (flat − dark)), masking where that has no value."""
    log.info("values: counts, turned into line integrals with the flat and dark fields")
    signal = np.subtract(fields["sinogram"], dark, dtype=np.float32)
    beam = np.subtract(flat, dark, dtype=np.float32)
    with np.errstate(all="ignore"):
        fields["sinogram"] = np.log(beam) - np.log(signal)
    dead = (signal <= 0) | (beam <= 0)
    if dead.all():
        raise ValueError("no count, or none of the flat field, is above the dark field")
    if dead.any():
        warnings.warn(
            f"{np.count_nonzero(dead)} of {dead.size} measurements are masked, "
            "as they or their flat field are not above the dark field",
            stacklevel=3,
        )
        _mask(fields, dead)


def mask_dead_pixels(fields: Fields, dead_pixels: Sequence[int] | str) -> None:
    """Give no weight to the listed bins or, for "nan", to every value that is not finite."""
    sinogram = fields["sinogram"]
    if isinstance(dead_pixels, str):
        if dead_pixels != "nan":
            raise ValueError(f"dead pixels are bin numbers or 'nan'; got {dead_pixels!r}")
        dead = ~np.isfinite(sinogram)
    else:
        bins = np.arange(sinogram.shape[-1])
        if np.asarray(dead_pixels).dtype == bool or not np.isin(dead_pixels, bins).all():
            raise ValueError(f"dead pixels are bin numbers from 0 to {bins[-1]}; got {dead_pixels}")
        dead = np.isin(bins, dead_pixels)
    _mask(fields, dead)


def _mask(fields: Fields, dead: np.ndarray) -> None:
    fields["weights"] = np.where(dead, np.float32(0), fields.get("weights", np.float32(1)))
