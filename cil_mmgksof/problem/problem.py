"""Measurements with their times and, where it is known, their geometry: all that is solved for."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from cil_mmgksof.krylov.linear import Floats, LinearMap
from cil_mmgksof.krylov.stencil import Probed
from cil_mmgksof.motion.resample import average, average_adjoint
from cil_mmgksof.problem.measurements import Measurements, gather
from cil_mmgksof.problem.regridding import regridded, zoomed_shape
from cil_mmgksof.problem.views import Views
from cil_mmgksof.repair.misfit import Fit, assess_fit
from cil_mmgksof.scan.instants import Instants, opaque_instants, scan_instants
from cil_mmgksof.scan.partial_volume import SlopedProjector
from cil_mmgksof.scan.projector import projector
from cil_mmgksof.scan.record import Scan

FEWEST_INSTANTS = 3  # in a frame; an opaque operator is called this many times a product
_MOST_MOVED_PIXELS = 2**25  # over all instants: beyond it, neighbouring views share an instant


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be reconstructed, on one grid.

    Attributes
    ----------
    measured : Measurements
    shape : (frames, *space)
    views : Views
    scan : Scan or None
        The geometry or matrices behind the operator, unless it is opaque.
    projector : callable
        Makes such an operator for any of the scan's views.
    """

    measured: Measurements
    shape: tuple[int, ...]
    views: Views
    scan: Scan | None = None
    projector: Callable[[Scan], LinearMap] = projector
    _instants: dict[int, Instants] = field(default_factory=dict)  # made when first needed

    @classmethod
    def of_operator(
        cls,
        operator: Any,
        data: Any,
        shape: tuple[int, ...],
        weights: Any = None,
        times: Any = None,
    ) -> "Problem":
        """Check the arguments of `solve`."""
        measured = gather(operator, data, weights, shape, views=times is not None)
        return cls(measured, shape, Views.of(data, shape[0], len(measured.data), times))

    @classmethod
    def of_scan(cls, scan: Scan, operator: LinearMap | None = None) -> "Problem":
        """Return the problem of a scan, whose projector may be at hand."""
        shape = (scan.frames, *scan.image_shape)
        operator = operator or projector(scan)
        plain = cls.of_operator(operator, scan.sinogram, shape, scan.weights, scan.times)
        return replace(plain, scan=scan)

    @property
    def has_geometry(self) -> bool:
        """Whether rays can be traced through any grid."""
        return self.scan is not None and self.scan.angles is not None

    def zoomed(self, zoom: float) -> "Problem":
        """Return the problem on a grid `zoom` times as fine. Only a geometry adds detail."""
        if zoom == 1:
            return self
        if self.has_geometry:
            assert self.scan is not None
            scan = regridded(self.scan, zoom)
            # Only an object with detail within its voxels asks for a finer grid.
            make = SlopedProjector if scan.is_cone and zoom > 1 else projector
            return replace(Problem.of_scan(scan, make(scan)), projector=make)
        shape = (self.shape[0], *zoomed_shape(self.shape[1:], zoom))
        operator = Probed(_Enlarging(self.measured.operator, shape, self.shape))
        return Problem(replace(self.measured, operator=operator), shape, self.views)

    def without(self, views: np.ndarray) -> "Problem":
        """Return the problem with no weight on the `views` that are True, which it predicts."""
        kept = ~views[self.views.of_line, None]
        return replace(self, measured=replace(self.measured, weights=self.measured.weights * kept))

    def assess(self, residual: Floats) -> Fit:
        """Measure the `residual`, shape (lines, bins), against the noise."""
        views, measured = self.views, self.measured
        return assess_fit(
            residual=views.by_view(residual),
            data=views.by_view(measured.data),
            weights=views.by_view(measured.weights),
            views=tuple(np.bincount(views.frames).tolist()),
        )

    def instants(self, most: int | None = None) -> Instants:
        """Return the moments at which the object is seen, at `most` so many in a frame."""
        views = self.views
        if most == 1 or not views.timed:
            return Instants(views.frame_times[:, None], self.measured.operator)
        if self.scan is None:
            lines = views.times[views.of_line], views.frames[views.of_line]
            return opaque_instants(self.measured.operator, *lines, FEWEST_INSTANTS)
        room = max(_MOST_MOVED_PIXELS // prod(self.shape), FEWEST_INSTANTS)
        most = min(most or room, room, self.scan.views)
        if most not in self._instants:
            times = views.times.reshape(self.shape[0], -1)
            self._instants[most] = scan_instants(self.scan, times, most, self.projector)
        return self._instants[most]


class _Enlarging(LinearMap):
    """An operator that first spreads the pixels of a coarser grid over its own."""

    def __init__(self, operator: LinearMap, coarse: tuple[int, ...], fine: tuple[int, ...]) -> None:
        self._operator, self._coarse, self._fine = operator, coarse, fine
        self.shape = (operator.shape[0], prod(coarse))

    def forward(self, x: Floats, out: Floats) -> None:
        self._operator.forward(average(x.reshape(self._coarse), self._fine).reshape(-1), out)

    def adjoint(self, y: Floats, out: Floats) -> None:
        out[:] = average_adjoint(
            self._operator.rmatvec(y).reshape(self._fine), self._coarse
        ).ravel()
