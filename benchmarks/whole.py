"""Whole samples: the time, memory and error of large volumes and of long series.

    python benchmarks/whole.py squeezed balls frames series products

Each part rewrites its table in docs/performance.md, and needs a Linux machine to itself. The first
takes about an hour.
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from command import Outcome, by_command
from cone import Size, least_seconds, simulate
from pages import PERFORMANCE, markdown, rewrite
from squeezed import Squeezed

from cil_mmgksof import Result, Scan, Settings, phantoms
from cil_mmgksof.cost import predict_bytes, predict_seconds
from cil_mmgksof.krylov.linear import LinearMap
from cil_mmgksof.metrics import relative_error
from cil_mmgksof.models.linearised import DeformedProjector
from cil_mmgksof.motion.deformation import Deformation
from cil_mmgksof.motion.meshing import mesh_of
from cil_mmgksof.problem.problem import Problem
from cil_mmgksof.scan.projector import projector
from cil_mmgksof.threads import own_the_cores

COSTS = ["Scan", "Model", "Time", "Peak memory", "`info` forecasts", "File"]
ERRORS = ["Images", "Displacement", "Covered"]
_POINTS, _FRAMES = 5000, 10  # at which the errors are taken


def costs(name: object, scan: Scan, outcome: Outcome) -> list[object]:
    """Return the cells of `COSTS`."""
    result, seconds, peak, size = outcome
    model = result.choice.chosen["motion_model"]
    forecast = (
        predict(scan, Settings(), one_image=result.source is not None)
        for predict in (predict_seconds, predict_bytes)
    )
    both = "{:.1f} min, {:.2f} GB".format(*np.divide(list(forecast), [60, 1e9]))
    return [
        name,
        model,
        f"{seconds / 60:.1f} min",
        f"{peak / 1e9:.2f} GB",
        both,
        f"{size / 1e6:.1f} MB",
    ]


def image_error(result: Result, truth_of: Callable[[int], np.ndarray]) -> str:
    """Return the mean relative error of frames from the first to the last."""
    frames = np.linspace(0, len(result.images) - 1, _FRAMES).round().astype(int)
    errors = [relative_error(result.images[t][None], truth=truth_of(t)[None]) for t in frames]
    return f"{np.mean(errors):.3f}"


def squeezed_row(experiment: Squeezed, folder: Path) -> list[object]:
    """Return the costs and errors of one run."""
    outcome = by_command(scan := experiment.scan(), folder, "--compact")
    result, solid = outcome.result, np.argwhere(experiment.first > 0.5)
    points = solid[np.random.default_rng(0).choice(len(solid), _POINTS)].astype(float)
    true = [experiment.displacement(points.T, frame).T for frame in range(experiment.frames)]
    misses = (result.tracks(points) - points - true)[1:]
    covered = np.mean(abs(misses) < 2 * result.track_uncertainty(points)[1:])
    return [
        *costs(experiment, scan, outcome),
        image_error(result, experiment.volume),
        f"{np.linalg.norm(misses, axis=-1).mean():.3f}",
        f"{100 * covered:.0f} %",
    ]


def squeezed(folder: Path) -> str:
    """Reconstruct a large solid under compression."""
    return markdown(COSTS + ERRORS, [squeezed_row(Squeezed(320, 40, 12), folder)])


def frames(folder: Path) -> str:
    """Reconstruct a small one, and the same with eight times the frames."""
    rows = [squeezed_row(Squeezed(84, count, 12), folder) for count in (6, 48)]
    return markdown(COSTS + ERRORS, rows)


def balls(folder: Path) -> str:
    """Reconstruct balls that rise and sink in a cone beam."""
    scan, truth, _ = simulate(size := Size(256, 10, 20), "cone", oversampling=2)
    outcome = by_command(scan, folder)
    row = [*costs(size, scan, outcome), image_error(outcome.result, truth.__getitem__)]
    return markdown([*COSTS, "Images"], [row])


def series(folder: Path) -> str:
    """Reconstruct a disc that is squeezed and bent, in more and more frames."""
    rows = []
    for count in (250, 1000):
        angles = phantoms.schedule("golden", frames=count, views=6)
        scan, truth, _ = phantoms.simulate(
            phantoms.deforming, image_shape=(128, 128), angles=angles
        )
        outcome = by_command(scan, folder, "--compact")
        name = f"128² × {count}, 6 views"
        rows.append([*costs(name, scan, outcome), image_error(outcome.result, truth.__getitem__)])
    return markdown([*COSTS, "Images"], rows)


def products(_: Path) -> str:
    """Time a projection and its adjoint, with the motion and without."""
    rows = []
    for experiment in (Squeezed(128, 8, 12), Squeezed(320, 4, 12)):
        scan, space = experiment.scan(), experiment.first.shape
        problem, mesh = Problem.of_scan(scan), mesh_of(experiment.first, space)
        rest = Deformation.at_rest(mesh, problem.views.frame_times, None)
        pixel = np.divide(mesh.size, space)[:, None]
        moved = [experiment.displacement(mesh.nodes.T / pixel, t) for t in range(scan.frames)]
        motion = replace(rest, points=(moved * pixel).astype(np.float32))
        seconds = []
        for threads in (1, 2):
            with own_the_cores(threads):
                for operator in (projector(scan), DeformedProjector(problem, motion, 1)):
                    x = np.ones(operator.shape[1], np.float32)
                    seconds.append(least_seconds(partial(partial, _pair, operator, x), threads))
        still, moving, still_2, moving_2 = seconds
        ratios = moving / still, moving_2 / still_2, moving / moving_2
        rows.append([experiment, f"{still:.2f} s", *(f"{each:.2f}" for each in ratios)])
    heads = ["Scan", "Still pair", "Moving / still", "On two threads", "Gain of a second thread"]
    return markdown(heads, rows)


def _pair(operator: LinearMap, x: np.ndarray) -> None:
    operator.rmatvec(operator.matvec(x))


def main() -> None:
    """Run the parts that the command line names."""
    parts = {part.__name__: part for part in (squeezed, balls, frames, series, products)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--keep", type=Path, help="a folder in which scans and results stay")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in options.parts:
            rewrite(PERFORMANCE, name, parts[name](options.keep or Path(folder)))


if __name__ == "__main__":
    main()
