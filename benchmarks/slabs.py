"""What slabs cost in accuracy, in a parallel and in a cone beam, and how their joints show.

    python benchmarks/slabs.py --quick

It prints a Markdown table.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from pages import markdown

from cil_mmgksof import Settings, phantoms, read_result, reconstruct, reconstruct_slabs, write
from cil_mmgksof.metrics import relative_error


def flow_steps(flow: np.ndarray, truth: np.ndarray, slab: int) -> list[float]:
    """Return the mean change of the flow between slices inside the object: at joints, elsewhere."""
    solid = truth[:-1] > 0.1 * truth.max()
    pairs = solid[:, 1:] & solid[:, :-1]
    steps = np.linalg.norm(np.diff(flow, axis=2), axis=1)
    joints = (np.arange(1, truth.shape[1]) % slab == 0)[:, None, None]
    return [float(steps[pairs & where].mean()) for where in (joints, ~joints)]


def measure(beam: str, options: argparse.Namespace, folder: Path) -> list[list[str]]:
    """Return a row for the whole volume and one for slabs."""
    angles = phantoms.schedule("golden", frames=options.frames, views=options.views, arc=360)
    shape, settings = (options.size,) * 3, Settings(quick=options.quick)
    balls = phantoms.simulate(
        phantoms.spheres, image_shape=shape, angles=angles, beam=beam, duration=0.5
    )
    source, store = folder / f"{beam}.h5", folder / f"{beam}_slabs.h5"
    write(source, balls.scan)
    reconstruct_slabs(source, store, slab=options.slab, settings=settings)
    results = {
        "whole": reconstruct(balls.scan, settings=settings),
        f"slabs of {options.slab}": read_result(store),
    }
    rows = []
    for label, result in results.items():
        error = relative_error(result.images, truth=balls.truth)
        steps = flow_steps(result.flow, balls.truth, options.slab)
        rows.append([f"{beam.capitalize()}, {label}", *(f"{x:.3f}" for x in (error, *steps))])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("size", 32), ("frames", 5), ("views", 4), ("slab", 8)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "not converged")
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            row for beam in ("parallel", "cone") for row in measure(beam, options, Path(folder))
        ]
    print(markdown(["Beam and cut", "Error", "Flow's step at joints", "Elsewhere"], rows))
