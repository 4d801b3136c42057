"""Cone beams: the projector's accuracy and speed, reconstructions, and a large volume.

    python benchmarks/cone.py projector    # needs RTK: pip install itk-rtk
    python benchmarks/cone.py balls        # needs CIL
    python benchmarks/cone.py causes
    python benchmarks/cone.py large        # Linux only; needs a machine to itself

Each rewrites its tables in docs/cone.md.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from pages import ROOT, markdown, rewrite

from cil_mmgksof import Scan, Settings, phantoms, read_result, reconstruct, write
from cil_mmgksof.metrics import relative_error
from cil_mmgksof.scan.projector import projector
from cil_mmgksof.threads import thread_count, use_threads

sys.path.append(str(ROOT / "tests"))  # The exact shadows and RTK's geometry are the tests'.

PAGE = ROOT / "docs" / "cone.md"
# The cube's side and the number of views.
SIZES = ((64, 20), (128, 2), (128, 20), (256, 20))


def distance(found: np.ndarray, wanted: np.ndarray) -> str:
    """Return a relative difference as a percentage."""
    return f"{100 * np.linalg.norm(found.ravel() - wanted.ravel()) / np.linalg.norm(wanted):.2f} %"


def least_seconds(prepare: Callable[[], Callable[[], object]], threads: int) -> float:
    """Return the shortest of three runs of what `prepare` returns."""
    clock, seconds = time.process_time if threads == 1 else time.perf_counter, []
    for _ in range(3):
        run = prepare()
        start = clock()
        run()
        seconds.append(clock() - start)
    return min(seconds)


def projector_tables(options: argparse.Namespace, folder: Path) -> None:
    """Compare the projector with exact shadows of balls, and with RTK's CPU projectors."""
    import rtk_pair
    from cone_balls import blank_cone, exact, voxels

    errors, speeds = [], []
    for side, views in SIZES:
        scan = blank_cone(
            (side,) * 3,
            rows=side * 5 // 4,
            bins=side * 3 // 2,
            angles=phantoms.schedule("golden", frames=1, views=views, arc=360) + 10,
            source_distance=3 * side,
            detector_distance=side,
            detector_pitch=4 / 3,
        )
        volume = voxels(scan)
        for threads in sorted({1, thread_count()}):
            ours, *theirs = time_pairs(scan, volume, threads)
            against = [f"{each:.3f} s ({each / ours:.1f} ×)" for each in theirs]
            speeds.append([f"{side}³", views, threads, f"{ours:.3f} s", *against])
        if views > 2:
            found = projector(scan).matvec(volume), rtk_pair.project(scan, volume)
            wanted = exact(scan)
            errors.append([f"{side}³", *(distance(each, wanted) for each in found)])
    rewrite(PAGE, "accuracy", markdown(["Volume", "Ours", "RTK's Joseph projector"], errors))
    heads = ["Volume", "Views", "Threads", "Ours", "RTK, matched", "RTK, voxel-driven"]
    rewrite(PAGE, "speed", markdown(heads, speeds))


def time_pairs(scan: Scan, volume: np.ndarray, threads: int) -> list[float]:
    """Return the seconds of a product each way: ours, and RTK's with either back-projector."""
    import itk
    import rtk_pair

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
    operator, timed = projector(scan), partial(least_seconds, threads=threads)
    x, y = volume.flatten(), operator.matvec(volume)
    with use_threads(threads):
        ours = timed(lambda: partial(operator.forward, x, y))
        ours += timed(lambda: partial(operator.adjoint, y, x))
    forward = timed(lambda: rtk_pair.forward_filter(scan, volume).Update)
    back = partial(rtk_pair.back_filter, scan, y.reshape(scan.sinogram.shape[1:]))
    matched = timed(lambda: back(matched=True).Update)
    return [ours, forward + matched, forward + timed(lambda: back(matched=False).Update)]


def simulate(options: argparse.Namespace, beam: str, **others: float) -> phantoms.Simulation:
    """Scan the balls that rise and sink."""
    return phantoms.simulate(
        phantoms.spheres,
        image_shape=(options.size,) * 3,
        angles=phantoms.schedule("shifted", frames=options.frames, views=options.views, arc=360),
        beam=beam,
        **others,
    )


def describe(options: argparse.Namespace) -> str:
    """Return the size of the simulated scan in words."""
    return f"{options.size}³ × {options.frames} frames, {options.views} views a frame"


def modes(options: argparse.Namespace) -> dict[str, list[str]]:
    """Return the name and the flags of each choice of settings that is to be run."""
    return {"`--quick`": ["--quick"]} | ({} if options.quick else {"The defaults": []})


def by_command(scan: Scan, folder: Path, *flags: str) -> tuple[np.ndarray, float, int]:
    """Return the command's images, its seconds, and its peak of memory in bytes."""
    with tempfile.TemporaryDirectory(dir=folder) as place:
        source, target = Path(place, "scan.h5"), Path(place, "result.h5")
        write(source, scan)
        words = [sys.executable, "-m", "cil_mmgksof", "reconstruct", source, "-o", target]
        start = time.perf_counter()
        with subprocess.Popen([*words, "--quiet", *flags]) as command:
            _, status, usage = os.wait4(command.pid, 0)
        if status:
            sys.exit(f"the command failed, with the flags {flags}")
        seconds = time.perf_counter() - start
        return read_result(target).images, seconds, 1024 * usage.ru_maxrss


def command_images(folder: Path, flags: list[str], scan: Scan) -> np.ndarray:
    """Return the images of `by_command` alone."""
    return by_command(scan, folder, *flags)[0]


def by_script(settings: Settings, scan: Scan) -> np.ndarray:
    """Return the images of a CIL script that describes the scanner in CIL's own terms."""
    from cil.framework import AcquisitionGeometry, ImageGeometry

    from cil_mmgksof import MMGKSOF, DynamicProjectionOperator, split_frames

    rays = AcquisitionGeometry.create_Parallel3D()
    if scan.is_cone:
        positions = [0, -scan.source_distance, 0], [0, scan.detector_distance, 0]
        rays = AcquisitionGeometry.create_Cone3D(*positions)
    rays.set_panel((scan.bins, scan.sinogram.shape[1]), (scan.detector_pitch,) * 2)
    continuous = rays.set_angles(scan.angles.ravel()).allocate()
    continuous.fill(scan.sinogram.swapaxes(1, 2).reshape(continuous.shape))
    data = split_frames(continuous, views=scan.views)
    grid = ImageGeometry(*scan.image_shape[::-1])
    operator = DynamicProjectionOperator.from_geometries(data.geometry, image_geometry=grid)
    algorithm = MMGKSOF(operator=operator, data=data, settings=settings)
    algorithm.run_to_end(verbose=False)
    return algorithm.solution.as_array()


def balls(options: argparse.Namespace, folder: Path) -> None:
    """Reconstruct moving balls in a cone beam and in a parallel beam, in three ways."""
    simulations, rows = [simulate(options, beam) for beam in ("parallel", "cone")], []
    slab = ["--slab", str(options.size // 2), "--workers", "1"]
    for name, flags in modes(options).items():
        ways = {
            "The command": partial(command_images, folder, flags),
            f"The command, `--slab {slab[1]}`": partial(command_images, folder, flags + slab),
            "A CIL script": partial(by_script, Settings(quick=bool(flags))),
        }
        for label, way in ways.items():
            flat, cone = (relative_error(way(scan), truth=truth) for scan, truth, _ in simulations)
            rows.append([name, label, f"{flat:.3f}", f"{cone:.3f}", f"{cone / flat:.2f}"])
            print(*rows[-1], flush=True)
    table = markdown(["Settings", "From", "Parallel beam", "Cone beam", "Ratio"], rows)
    rewrite(PAGE, "balls", f"{describe(options)}:\n\n{table}")


def causes(options: argparse.Namespace, folder: Path) -> None:
    """Show how much of the difference between the beams is due to the size of the voxels."""
    rows, settings = [], Settings(quick=True, repairs=())
    for noise, own_grid in ((0.01, False), (0.01, True), (0.05, False)):
        errors = []
        for beam in ("parallel", "cone"):
            scan, truth, _ = simulate(options, beam, noise=noise)
            if own_grid:
                draws = scan.sinogram - simulate(options, beam, noise=0).scan.sinogram
                shadows = projector(scan).matvec(truth).reshape(draws.shape)
                scan = replace(scan, sinogram=shadows + draws)
            errors.append(relative_error(reconstruct(scan, settings=settings).images, truth=truth))
        source = "The reconstruction's own voxels" if own_grid else "A finer grid"
        figures = [f"{error:.3f}" for error in errors]
        rows.append([source, f"{100 * noise:g} %", *figures, f"{errors[1] / errors[0]:.2f}"])
    table = markdown(["Data made on", "Noise", "Parallel beam", "Cone beam", "Ratio"], rows)
    rewrite(PAGE, "causes", f"{describe(options)}, with `--quick --no-repairs`:\n\n{table}")


def large(options: argparse.Namespace, folder: Path) -> None:
    """Reconstruct a large volume in one piece, and measure its time and memory."""
    (scan, truth, _), rows = simulate(options, "cone", oversampling=2), []
    for name, flags in modes(options).items():
        images, seconds, peak = by_command(scan, folder, *flags)
        error = relative_error(images, truth=truth)
        del images  # The next run needs the memory.
        memory = f"{peak / 1e9:.1f} GB", round(peak / truth.size)
        rows.append([name, f"{error:.3f}", f"{seconds / 60:.1f} min", *memory])
        table = markdown(["Settings", "Error", "Time", "Peak memory", "Bytes a voxel"], rows)
        rewrite(PAGE, "large", f"{describe(options)}, on {thread_count()} threads:\n\n{table}")


def main() -> None:
    """Run the benchmark that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    commands.add_parser("projector", help=projector_tables.__doc__).set_defaults(
        run=projector_tables
    )
    for run, size, frames, views in ((balls, 32, 6, 5), (causes, 32, 6, 5), (large, 256, 10, 20)):
        command = commands.add_parser(run.__name__, help=run.__doc__)
        command.set_defaults(run=run)
        command.add_argument("--size", type=int, default=size, help="the cube's side")
        command.add_argument("--frames", type=int, default=frames)
        command.add_argument("--views", type=int, default=views, help="in a frame")
        if run is not causes:
            command.add_argument(
                "--quick", action="store_true", help="reconstruct with --quick only"
            )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        options.run(options, Path(folder))


if __name__ == "__main__":
    main()
