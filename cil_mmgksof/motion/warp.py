"""Warping a stack of images along a flow, with the exact adjoint."""

from collections.abc import Callable
from math import prod

import numpy as np

from cil_mmgksof.checks import as_floats, check_choice
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.stencil import Stencil
from cil_mmgksof.motion import sampling
from cil_mmgksof.motion.field import enlarged_field, plain_field
from cil_mmgksof.threads import kernel, spread

INTERPOLATIONS = ("linear", "nearest")


class Warp(Stencil):
    """The paper's M(s), for each image of a stack: ``(M u)(x) = u(x + s(x))``.

    Notes
    -----
    A position outside the image is moved to its edge. The adjoint scatters with the weights that
    the warp gathers with; each image belongs to one thread, so no two threads write to one pixel.
    """

    def __init__(self, places: sampling.Places) -> None:
        self._places, self._images = places, len(places.picks)
        self.shape = (self._images * prod(places.space),) * 2

    @classmethod
    def along(cls, flow: Floats, *, interpolation: str = "linear") -> "Warp":
        """Return the warp by a `flow` in pixels, shape (images, len(space), *space).

        "linear" interpolation is bilinear or trilinear; "nearest" rounds the flow to whole pixels.
        """
        check_choice("interpolation", interpolation, INTERPOLATIONS)
        flow = as_floats("flow", flow)
        if flow.ndim < 3 or flow.shape[1] != flow.ndim - 2:
            raise ValueError(f"flow must have shape (pairs, len(space), *space), not {flow.shape}")
        if interpolation == "nearest":
            flow = np.rint(flow)
        return cls(sampling.places(plain_field(flow), flow.shape[2:]))

    @classmethod
    def half_way(cls, flow: Floats, space: tuple[int, ...]) -> tuple["Warp", "Warp"]:
        """Return the warps of images of shape `space` by −½ and ½ of a `flow` on any grid."""
        field = enlarged_field(flow, space)
        return cls(sampling.places(field, space, -0.5)), cls(sampling.places(field, space, 0.5))

    def forward(self, x: Floats, out: Floats) -> None:
        """Overwrite `out` with the warped images."""
        out[:] = 0
        self._on_all(self.gather, 1.0, x, out)

    def accumulate(
        self, y: Floats, weights: Floats, factor: float, gradient: Floats, diagonal: Floats
    ) -> None:
        """Add ``factor MᵀWy`` to `gradient` and ``|factor| diag(MᵀWM)`` to `diagonal`."""
        self._on_all(self.scatter, factor, y, weights, gradient, diagonal)

    def gather(self, start: int, stop: int, factor: float, x: Floats, out: Floats) -> None:
        """Add `factor` times some of the warped images to `out`; both are (images, pixels)."""
        sources = np.arange(self._images)
        sampling.gather(start, stop, self._places, sources, np.float32(factor), x, out)

    def scatter(self, start: int, stop: int, factor: float, *stacks: Floats) -> None:
        """Do `accumulate` for some of the images; its arrays are (images, pixels)."""
        sampling.scatter_weighted(start, stop, self._places, np.float32(factor), *stacks)

    def _on_all(self, task: Callable[..., None], factor: float, *vectors: Floats) -> None:
        stacks = (vector.reshape(self._images, -1) for vector in vectors)
        spread(task, self._images, factor, *stacks, work=8 * self.shape[0])


class NoWarp:
    """Stands where a `Warp` by zero flow would, and skips the interpolation."""

    def gather(self, start: int, stop: int, factor: float, x: Floats, out: Floats) -> None:
        """Add `factor` times some of the images to `out`."""
        _add(start, stop, np.float32(factor), x, out)

    def scatter(self, start: int, stop: int, factor: float, *stacks: Floats) -> None:
        """Do as `Warp.scatter` does."""
        _add_weighted(start, stop, np.float32(factor), *stacks)


@kernel
def _add(start: int, stop: int, factor: np.float32, images: Floats, out: Floats) -> None:
    for image in range(start, stop):
        for j in range(out.shape[1]):
            out[image, j] += factor * images[image, j]


@kernel
def _add_weighted(
    start: int,
    stop: int,
    factor: np.float32,
    values: Floats,
    weights: Floats,
    gradient: Floats,
    diagonal: Floats,
) -> None:
    for image in range(start, stop):
        for j in range(values.shape[1]):
            gradient[image, j] += factor * weights[image, j] * values[image, j]
            diagonal[image, j] += abs(factor) * weights[image, j]


def warp(images: Floats, flow: Floats) -> Floats:
    """Return `images`, shape (count, *space), each sampled at ``x + flow(x)``."""
    return Warp.along(flow).matvec(images).reshape(images.shape)


def meet(images: Floats, midway_flow: Floats) -> tuple[Floats, Floats]:
    """Return the earlier and the later frame of each pair, both warped half-way."""
    earlier, later = Warp.half_way(midway_flow, images.shape[1:])
    shape = images[1:].shape
    return earlier.matvec(images[:-1]).reshape(shape), later.matvec(images[1:]).reshape(shape)


def sample(field: Floats, offsets: Floats) -> Floats:
    """Return a vector `field` sampled at ``x + offsets(x)``; both are shaped like a flow."""
    operator = Warp.along(offsets)
    components = [operator.matvec(field[:, axis]) for axis in range(field.shape[1])]
    return np.stack([each.reshape(field[:, 0].shape) for each in components], axis=1)


def carry(flow: Floats, share: float) -> Floats:
    """Return `flow` as seen from the places that its pixels reach after `share` of their way.

    ``-carry(flow, 1)`` is the reverse flow: ``s′(x + s(x)) = −s(x)``, by fixed-point iteration.
    """
    carried = flow.copy()
    for pair in range(len(flow)):  # one at a time, to spare memory
        own = carried[pair : pair + 1]
        for _ in range(3):
            own[:] = sample(flow[pair : pair + 1], -share * own)
    return carried
