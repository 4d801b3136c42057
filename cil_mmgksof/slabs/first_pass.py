"""A first pass over the scan, which lets every part be weighted as it would be in the whole."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from cil_mmgksof.krylov.rules import DiscrepancyPrinciple
from cil_mmgksof.settings import Settings

from .parts import Part
from .volume import Volume

_SAMPLE_SLICES = 24
_FAINT = 0.1  # of the pilot's signal: a part with less is mostly air


@dataclass(frozen=True)
class Tally:
    """The number of measurements whose weight is not zero, and the sum of their weights."""

    count: int
    weight: float


@dataclass(frozen=True)
class Summary:
    """A part's digest, its tallies, and the sum of the squared data in its kept slices."""

    digest: str
    solved: Tally
    kept: Tally
    energy: float


def summarise(volume: Volume, part: Part) -> Summary:
    """Read one part, and return what the driver needs to know of it."""
    scan = volume.read(part)
    if scan is None:
        return Summary("", Tally(0, 0.0), Tally(0, 0.0), 0.0)
    shape = (scan.frames, len(volume.rows(part)), scan.views, scan.bins)
    data = scan.sinogram.reshape(shape)[:, volume.own_rows(part)]
    weights = np.broadcast_to(1.0, shape) if scan.weights is None else scan.weights.reshape(shape)
    kept = weights[:, volume.own_rows(part)]
    energy = float(np.square(data, dtype=float).sum(where=kept > 0))
    return Summary(volume.digest(scan), _tally(weights), _tally(kept), energy)


def _tally(weights: np.ndarray) -> Tally:
    return Tally(int(np.count_nonzero(weights)), float(weights.sum(dtype=float)))


class Survey:
    """The summaries of all parts, put together.

    Attributes
    ----------
    digest : str
        Of the whole scan.
    pilot : Part
        One that is typical of the object: half of the signal is in fainter parts. Unlike a plain
        median, this pays no heed to how much air there is.
    sample : list of int
        Some slices that hold the object, spread over its height.
    """

    def __init__(self, summaries: Mapping[Part, Summary]) -> None:
        parts = sorted(summaries, key=lambda part: part.kept.start)
        ordered = [summaries[part] for part in parts]
        self.digest = hashlib.sha256("".join(each.digest for each in ordered).encode()).hexdigest()
        self._solved = {part: summaries[part].solved for part in parts}
        self._whole = Tally(
            sum(each.kept.count for each in ordered), sum(each.kept.weight for each in ordered)
        )
        parts.sort(key=lambda part: summaries[part].energy)
        signal = np.cumsum([summaries[part].energy for part in parts])
        if not signal[-1]:
            raise ValueError("the data are all zero, so there is nothing to reconstruct")
        self.pilot = parts[np.searchsorted(signal, signal[-1] / 2)]
        density = {part: summaries[part].energy / len(part.kept) for part in parts}
        solid = sorted(
            z for p in parts if density[p] >= _FAINT * density[self.pilot] for z in p.kept
        )
        places = (np.arange(_SAMPLE_SLICES) + 0.5) * len(solid) / _SAMPLE_SLICES
        self.sample = sorted({solid[int(place)] for place in places})

    def to_part(self, settings: Settings, part: Part) -> Settings:
        """Return what settings for the whole scan mean for `part`."""
        return _convert(settings, self._whole, self._solved[part])

    def to_whole(self, settings: Settings, part: Part) -> Settings:
        """Undo `to_part`."""
        return _convert(settings, self._solved[part], self._whole)


def _convert(settings: Settings, old: Tally, new: Tally) -> Settings:
    """Carry λ and the noise norm from one set of measurements to another.

    The solver scales the weights of each problem to a mean of 1. That multiplies the data term, and
    the variance at weight 1, by `gain`; λ must follow to keep the balance.
    """
    if not new.count:
        return settings
    gain = (old.weight / old.count) / (new.weight / new.count)
    noise_gain = math.sqrt(gain * new.count / old.count)
    parameter, noise_norm = settings.parameter, settings.noise_norm
    if isinstance(parameter, DiscrepancyPrinciple):
        parameter = replace(parameter, noise_norm=parameter.noise_norm * noise_gain)
    elif isinstance(parameter, Real):
        parameter = float(parameter) * gain
    return replace(settings, parameter=parameter, noise_norm=noise_norm and noise_norm * noise_gain)
