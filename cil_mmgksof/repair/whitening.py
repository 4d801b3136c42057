"""The filter that makes a detector's noise white, and so undoes as much blur as the noise allows.

Least squares on the filtered data is generalised least squares on the measured ones. No frequency
comes out noisier than frequency 0, which is not changed.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft, ndimage

from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.repair.sinogram import Mask
from cil_mmgksof.repair.spectrum import Spectrum
from cil_mmgksof.scan.point_spread import FREQUENCIES, kernel_of

_MOST_GAIN = 10.0  # more would bring out the errors of the blur's own model
_LEAST_LIGHT = 0.25  # the share of its light that a ray keeps at least, however starved it is
_DARKEST = 20.0  # attenuation; no detector sees beyond it
_FILLING_STEPS = 12


@dataclass(frozen=True, kw_only=True)
class Whitening:
    """A detector's blur, and the filter for it.

    Attributes
    ----------
    bins, rows : Spectrum
        Along each axis. The floor of `bins` is that which one row shows, and serves both.
    attenuation : float
        A value b of the data stands for the transmission ``exp(-attenuation · b)``. Light is what
        was blurred, so that is what is filtered; with 0, the data themselves are.
    dimming : float
        How many times less light a typical ray through the object has than one through air.
    """

    bins: Spectrum = field(default_factory=Spectrum)
    rows: Spectrum = field(default_factory=Spectrum)
    attenuation: float = 0.0
    dimming: float = 1.0

    @property
    def sharp(self) -> bool:
        """Whether there is nothing to undo."""
        return not (self.bins.width or self.rows.width)

    def remainder(self) -> Doubles:
        """Return the blur that the filter leaves, as a kernel of odd shape (rows, bins)."""
        return kernel_of(self._responses(FREQUENCIES, FREQUENCIES)[1])

    def apply(self, views: Doubles, live: Mask) -> Doubles:
        """Return `views`, shape (views, rows, bins), filtered; only the `live` values are used.

        The detector is mirrored at its ends. A view with no live value is returned as it is.
        """
        result = views.copy()
        if not self.rows.width:  # Each row is then a problem of its own.
            shape = (-1, 1, views.shape[2])
            views, live = views.reshape(shape), live.reshape(shape)
        if (seen := live.any(axis=(1, 2))).any():
            result.reshape(views.shape)[seen] = self._sharpened(views[seen], live[seen])
        return result

    def _responses(self, down: Doubles, across: Doubles) -> tuple[Doubles, Doubles]:
        """Return the filter, and the blur that it leaves, at some frequencies along each axis."""
        blur = np.outer(self.rows.transfer(down), self.bins.transfer(across))
        # The electronics count for more behind the object, which is where the data matter.
        floor = self.bins.floor * self.dimming * self.rows.power.mean()
        power = (blur**2 + floor) / (1 + floor)
        gain = ((1 + _MOST_GAIN**-8) / (power**4 + _MOST_GAIN**-8)) ** (1 / 8)
        return gain, gain * blur

    def _sharpened(self, views: Doubles, live: Mask) -> Doubles:
        gain, _ = self._responses(*(np.pi * np.arange(size) / size for size in views.shape[1:]))
        for index in np.flatnonzero(~live.all(axis=(1, 2))):
            nearest = ndimage.distance_transform_edt(
                ~live[index], return_distances=False, return_indices=True
            )
            views[index] = views[index][tuple(nearest)]
        if not self.attenuation:
            return filtered(_filled(views, live, gain), gain)
        light = np.exp(-np.clip(self.attenuation * views, -_DARKEST, _DARKEST))
        sharp = np.maximum(filtered(_filled(light, live, gain), gain), _LEAST_LIGHT * light)
        return views - np.log(sharp / light) / self.attenuation


def filtered(views: Doubles, response: Doubles) -> Doubles:
    """Return `views`, shape (views, rows, bins), with their DCT multiplied by `response`."""
    axes = (1, 2) if views.shape[1] > 1 else (2,)
    return fft.idctn(fft.dctn(views, axes=axes) * response, axes=axes)


def _filled(views: Doubles, live: Mask, gain: Doubles) -> Doubles:
    """Fill the gaps so that the filtered views are smoothest, by conjugate gradients.

    A straight bridge has kinks, which the filter would spread to the live values beside it.
    """
    gapped = np.flatnonzero(~live.all(axis=(1, 2)))
    if not len(gapped):
        return views
    down, across = (np.sin(np.pi / 2 * np.arange(size) / size) ** 2 for size in gain.shape)
    stiffness, dead, values = gain**2 * np.add.outer(down, across), ~live[gapped], views[gapped]

    def dot(first: Doubles, second: Doubles) -> Doubles:
        return np.sum(first * second, axis=(1, 2), keepdims=True) + np.finfo(float).tiny

    direction = residual = -filtered(values, stiffness) * dead
    done = 1e-4 * dot(residual, residual)
    for _ in range(_FILLING_STEPS):
        size, product = dot(residual, residual), filtered(direction, stiffness) * dead
        step = np.where(size > done, size / dot(direction, product), 0)
        values, residual = values + step * direction, residual - step * product
        if not step.any():
            break
        direction = residual + dot(residual, residual) / size * direction
    result = views.copy()
    result[gapped] = values
    return result
