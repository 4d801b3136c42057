"""Compare CIL's projectors with ours on this machine: python -m cil_mmgksof.plugin.selfcheck.

The exit status is 1 if one of them disagrees, or if none could be run.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from cil.framework import AcquisitionGeometry, ImageGeometry

from cil_mmgksof.plugin.adapters import as_map
from cil_mmgksof.plugin.projection import BACKENDS, DynamicProjectionOperator

# Models differ by less than this on a smooth image; misplaced or mirrored rays by more.
_MOST_FORWARD, _MOST_BACK = 0.02, 0.1
# Not 1, which would hide a back-projector that is scaled by the size of a pixel.
_PIXEL, _SIDE, _SLICES = 0.25, 64, 48


def main() -> int:
    """Print a line for each backend and beam, and return the exit status."""
    verdicts = []
    for backend in BACKENDS[1:]:
        for name, rays in _beams():
            if backend == "astra-cpu" and rays.dimension == "3D":
                continue
            try:
                forward, back = differences(rays, backend)
            except (ImportError, RuntimeError) as reason:
                print(f"{backend:10} {name:12} not run: {str(reason).splitlines()[0]}")
                break
            verdicts.append(forward < _MOST_FORWARD and back < _MOST_BACK)
            print(
                f"{backend:10} {name:12} {'agrees' if verdicts[-1] else 'DISAGREES'}: projections "
                f"differ by {forward:.1%}, back-projections by {back:.1%}"
            )
    return 0 if verdicts and all(verdicts) else 1


def differences(rays: AcquisitionGeometry, backend: str) -> tuple[float, float]:
    """Return how far a backend's two products are from ours, as shares of ours."""
    slices = _SLICES if rays.dimension == "3D" else 0
    grid = ImageGeometry(_SIDE, _SIDE, slices, _PIXEL, _PIXEL, _PIXEL)
    ours, theirs = (
        as_map(DynamicProjectionOperator.from_geometries([rays], image_geometry=grid, backend=each))
        for each in ("matrix", backend)
    )
    # A blob that is off the centre along every axis.
    centre = np.array([30, 24, 40])[-len(grid.shape) :]
    image = np.exp(-np.square(np.indices(grid.shape).T - centre).sum(axis=-1).T / 50)
    sinogram = ours.matvec(image)
    pairs = (theirs.matvec(image), sinogram), (theirs.rmatvec(sinogram), ours.rmatvec(sinogram))
    forward, back = (float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in pairs)
    return forward, back


def _beams() -> Iterator[tuple[str, AcquisitionGeometry]]:
    kinds: Any = AcquisitionGeometry
    for name, create, positions, pitch in (
        ("parallel 2D", kinds.create_Parallel2D, [], _PIXEL),
        ("fan", kinds.create_Cone2D, [[0, -60], [0, 30]], 1.5 * _PIXEL),
        ("parallel 3D", kinds.create_Parallel3D, [], _PIXEL),
        ("cone", kinds.create_Cone3D, [[0, -60, 0], [0, 30, 1]], 1.5 * _PIXEL),
    ):
        is_volume = name in ("parallel 3D", "cone")
        rays = create(*positions, rotation_axis_position=[0.6, 0, 0][: 2 + is_volume])
        rays.set_panel((96, _SLICES) if is_volume else 96, (pitch, pitch))
        yield name, rays.set_angles(7 + 31 * np.arange(11.0))


if __name__ == "__main__":
    sys.exit(main())
