"""One form of a problem for every method, so that all use the same projector and can be counted."""

from functools import cached_property
from typing import Any

import numpy as np
from cil.framework import VectorGeometry
from cil.framework.labels import ImageDimension
from cil.optimisation.operators import Operator

from cil_mmgksof.checks import as_floats
from cil_mmgksof.driver import Run
from cil_mmgksof.krylov.linear import Floats, LinearMap
from cil_mmgksof.plugin import containers
from cil_mmgksof.plugin.adapters import MapOperator, as_map, domain_shape
from cil_mmgksof.plugin.containers import Container
from cil_mmgksof.plugin.geometry import image_geometry
from cil_mmgksof.problem.measurements import flat_weights
from cil_mmgksof.problem.problem import Problem
from cil_mmgksof.scan.projector import projector
from cil_mmgksof.scan.record import Scan
from cil_mmgksof.settings import Settings


class Counted(LinearMap):
    """A linear map that counts its products, forward and adjoint."""

    def __init__(self, linear_map: LinearMap) -> None:
        self.shape, self._map, self.calls = linear_map.shape, linear_map, 0

    def forward(self, x: Floats, out: Floats) -> None:
        """Overwrite `out` with ``A x``."""
        self.calls += 1
        self._map.forward(x, out)

    def adjoint(self, y: Floats, out: Floats) -> None:
        """Overwrite `out` with ``Aᵀ y``."""
        self.calls += 1
        self._map.adjoint(y, out)


class _Scaled(LinearMap):
    def __init__(self, linear_map: LinearMap, factors: Floats) -> None:
        self.shape, self._map, self._factors = linear_map.shape, linear_map, factors

    def forward(self, x: Floats, out: Floats) -> None:
        self._map.forward(x, out)
        out *= self._factors

    def adjoint(self, y: Floats, out: Floats) -> None:
        self._map.adjoint(y * self._factors, out)


class SharedProblem:
    """A `Scan`, or CIL's data with their operator.

    Attributes
    ----------
    projector : Counted
    shape : (frames, *space)
    operator, data
        For PDHG: ``√W H`` and ``√W b``. The images are float32 in CIL's default order, as its fast
        gradient needs, and the data are one vector, which is quicker than a block for each frame.
    """

    def __init__(self, data: Scan | Container, operator: Operator | None, weights: Any) -> None:
        self._weights: list[Any] | None
        self._scan = data if isinstance(data, Scan) else None
        if isinstance(data, Scan):
            if operator is not None or weights is not None:
                raise ValueError("a Scan has its own operator and weights; give neither")
            linear_map, grid, self._data = projector(data), image_geometry(data), [data.sinogram]
            self._weights = None if data.weights is None else [data.weights]
            self.shape = containers.sequence_shape(grid)
        else:
            linear_map = as_map(operator)
            assert operator is not None
            self.shape = domain_shape(operator)
            containers.check_fits("data", data, operator.range_geometry())
            grid, self._data = operator.domain_geometry().copy(), containers.arrays(data)
            self._weights = None if weights is None else containers.weight_arrays(weights, data)
        self.projector = Counted(linear_map)
        grid.dtype = np.float32
        grid.set_labels(ImageDimension.get_order_for_engine("cil"))

        weighted: LinearMap = self.projector
        measured = np.concatenate([part.ravel() for part in self._data])
        if self._weights is not None:
            trust = flat_weights(self._weights, self._data, by_frame=True)
            roots = np.sqrt(trust)
            weighted, measured = _Scaled(weighted, roots), roots * np.where(trust > 0, measured, 0)
        rays = VectorGeometry(measured.size)
        self.operator = MapOperator(weighted, domain_geometry=grid, range_geometry=rays)
        self.data = containers.filled(rays, as_floats("data", measured))
        if not measured.any():
            raise ValueError("the data are all zero, so there is nothing to reconstruct")

    @cached_property
    def level(self) -> float:
        """The value of a uniform image whose projections are as large as the data."""
        uniform = self.operator.direct(self.operator.domain_geometry().allocate(1))
        if not uniform.as_array().any():
            raise ValueError("the operator is zero: no ray meets the image")
        return float(self.data.norm() / uniform.norm())

    def run(self, settings: Settings) -> Run:
        """Return MMGKS-OF on this problem, before its first step."""
        if self._scan:
            return Run(Problem.of_scan(self._scan, self.projector), settings)
        problem = Problem.of_operator(self.projector, self._data, self.shape, self._weights)
        return Run(problem, settings)
