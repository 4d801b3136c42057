"""Projecting each view, or each few, from an image of its own."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats, LinearMap
from cil_mmgksof.scan.framing import Indices, select_views
from cil_mmgksof.scan.record import Scan


class Instants(NamedTuple):
    """The moments at which the object is needed: equally many in each frame.

    Attributes
    ----------
    times : float64 array, shape (frames, instants in a frame)
    operator : LinearMap
        From one image an instant to all the data.
    """

    times: Doubles
    operator: LinearMap


def scan_instants(
    scan: Scan, times: Doubles, most: int, projector: Callable[[Scan], LinearMap]
) -> Instants:
    """Share each frame's views, whose `times` are given, among at `most` so many instants."""
    size = -(-scan.views // most)
    order = np.argsort(times, axis=1, kind="stable") + scan.views * np.arange(scan.frames)[:, None]
    # The last instant is filled up with copies of a view, which count for nothing.
    spare = (0, 0), (0, -scan.views % size)
    views = np.pad(order, spare, "edge").reshape(-1, size)
    real = np.pad(np.ones(order.shape, bool), spare).reshape(-1, size)
    means = np.mean(times.reshape(-1)[views], axis=1, where=real).reshape(scan.frames, -1)
    regrouped = select_views(replace(scan, times=None, weights=None), views)
    rows = scan.sinogram.size // (times.size * scan.bins)
    places = np.empty(times.size, np.intp)
    places[views[real]] = np.flatnonzero(real)
    instant, view = np.divmod(places.reshape(scan.frames, 1, -1), size)
    lines = (instant * rows + np.arange(rows)[:, None]) * size + view
    return Instants(means, _Picked(projector(regrouped), lines.reshape(-1), scan.bins))


def opaque_instants(operator: LinearMap, times: Doubles, frames: Indices, count: int) -> Instants:
    """Return `count` instants a frame, at the price of as many calls of `operator` a product.

    `times` and `frames` are those of each line of the data.
    """
    slots, means = np.empty_like(frames), np.empty((frames.max() + 1, count))
    for frame, own in enumerate(means):
        moments, moment = np.unique(times[frames == frame], return_inverse=True)
        slot = np.arange(len(moments)) * count // len(moments)
        slots[frames == frame] = slot[moment]
        own[:] = [moments[slot == n].mean() if n in slot else moments[0] for n in range(count)]
    return Instants(means, _Repeated(operator, slots, means.shape))


class _Picked(LinearMap):
    """Some of the lines of `bins` values that an operator gives, in another order."""

    def __init__(self, operator: LinearMap, lines: Indices, bins: int) -> None:
        self._operator, self._lines = operator, lines
        self._all = np.empty((operator.shape[0] // bins, bins), np.float32)
        self.shape = (len(lines) * bins, operator.shape[1])

    def forward(self, x: Floats, out: Floats) -> None:
        self._operator.forward(x, self._all.reshape(-1))
        out[:] = self._all[self._lines].reshape(-1)

    def adjoint(self, y: Floats, out: Floats) -> None:
        self._all[:] = 0
        self._all[self._lines] = y.reshape(len(self._lines), -1)
        self._operator.adjoint(self._all.reshape(-1), out)


class _Repeated(LinearMap):
    """An operator applied once for each slot of time, keeping the lines of that slot."""

    def __init__(self, operator: LinearMap, slots: Indices, stack: tuple[int, ...]) -> None:
        self._operator, self._slots, self._stack = operator, slots[:, None], (*stack, -1)
        self.shape = (operator.shape[0], operator.shape[1] * stack[1])

    def forward(self, x: Floats, out: Floats) -> None:
        lines = out.reshape(len(self._slots), -1)
        for slot, images in enumerate(x.reshape(self._stack).swapaxes(0, 1)):
            projected = self._operator.matvec(images).reshape(lines.shape)
            np.copyto(lines, projected, where=self._slots == slot)

    def adjoint(self, y: Floats, out: Floats) -> None:
        lines = y.reshape(len(self._slots), -1)
        for slot, images in enumerate(out.reshape(self._stack).swapaxes(0, 1)):
            images[:] = self._operator.rmatvec(lines * (self._slots == slot)).reshape(images.shape)
