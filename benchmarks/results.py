"""Run the paper's experiments, and rewrite their tables in docs/results.md.

    python benchmarks/results.py --pinball data_30Time_1RandEach.mat --mnist sequence.gif
    python benchmarks/results.py --tests 4 --size 64    # the other tables stay as they are

Each table is written as soon as its test is done.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from pages import ROOT, markdown, rewrite, split

from cil_mmgksof import Settings, reconstruct

sys.path.insert(0, str(ROOT / "demos"))

import experiments
from experiments import Experiment

Scores = dict[str, tuple[float, float]]

EIGHT = ("M", "M-OF", "D1", "D1-OF", "D2", "D2-OF", "D3", "D3-OF")
MEASURES = ("error", "SSIM")
GROWING = "M-OF, growing"
GROWING_CASES = ("3 views", "pinball")
# The rest of the paper's table for Test 1 is unusable: its errors and its SSIMs are the same rows.
PAPER = {
    ("3 views", "error"): (0.528, 0.167, 0.251, 0.177, 0.491, 0.409, 0.644, 0.423),
    ("a, fixed", "error"): (0.351, 0.267, 0.351, 0.288, 0.603, 0.433, 0.646, 0.437),
    ("b, wedge", "error"): (0.776, 0.714, 0.756, 0.713, 0.812, 0.768, 0.810, 0.778),
    ("c, shifted", "error"): (0.384, 0.293, 0.373, 0.307, 0.615, 0.440, 0.654, 0.434),
    ("a, fixed", "SSIM"): (0.920, 0.957, 0.922, 0.949, 0.700, 0.863, 0.644, 0.868),
    ("b, wedge", "SSIM"): (0.465, 0.572, 0.508, 0.577, 0.406, 0.490, 0.401, 0.493),
    ("c, shifted", "SSIM"): (0.902, 0.948, 0.910, 0.942, 0.688, 0.859, 0.635, 0.869),
    ("discs", "error"): (0.925, 0.439, 0.589, 0.433, 0.622, 0.439, 0.909, 0.461),
    ("discs", "SSIM"): (0.212, 0.877, 0.758, 0.881, 0.698, 0.864, 0.239, 0.848),
    ("pinball", "error"): (0.815, 0.314, 0.418, 0.323, 0.489, 0.399, 0.777, 0.368),
    ("pinball", "SSIM"): (0.301, 0.926, 0.863, 0.922, 0.806, 0.880, 0.384, 0.896),
}


def make_cases(test: int, options: argparse.Namespace) -> dict[str, Experiment]:
    """Return the experiments of one test, by the names of their rows."""
    size = {"size": options.size} if options.size else {}
    if test == 1:
        return {f"{views} views": experiments.blocks(views, **size) for views in experiments.VIEWS}
    if test == 2:
        return {
            f"{case}, {schedule}": experiments.digits(case, path=options.mnist, **size)
            for case, schedule in experiments.SCHEDULES.items()
        }
    if test == 4:
        return {"discs": experiments.discs(**size)}
    return {"pinball": experiments.pinball(path=options.pinball, **size)}


def measure(experiment: Experiment, settings: Settings) -> tuple[float, float]:
    """Reconstruct on one thread, and return the scores."""
    result = reconstruct(experiment.scan, settings=replace(settings, threads=1))
    return experiments.score(experiment, result)


def run(cases: dict[str, Experiment], options: argparse.Namespace) -> dict[str, Scores]:
    """Return the scores of every method in every case."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, context) as pool:
        jobs = {}
        for case, experiment in cases.items():
            methods = experiments.methods(experiment, options.iterations)
            if case in GROWING_CASES:
                methods[GROWING] = replace(methods["M-OF"], basis_size=None)
            # The slowest are last: start them first, so that no process is left idle at the end.
            jobs[case] = {
                name: pool.submit(measure, experiment, methods[name]) for name in reversed(methods)
            }
        return {
            case: {name: job.result() for name, job in reversed(row.items())}
            for case, row in jobs.items()
        }


def table(scores: dict[str, Scores]) -> str:
    """Return our figures in Markdown, with the paper's in brackets and the worse of ours marked."""
    names = list(next(iter(scores.values())))
    rows = []
    for index, kind in enumerate(MEASURES):
        for case, found in scores.items():
            printed = dict(zip(EIGHT, PAPER.get((case, kind), ()), strict=False))
            printed[GROWING] = printed.get("M-OF")
            cells = [
                cell(found[name][index], printed.get(name), kind) if name in found else ""
                for name in names
            ]
            rows.append([case, kind, *cells])
    return markdown(["Case", "Measure", *names], rows)


def cell(ours: float, printed: float | None, kind: str) -> str:
    """Return one entry of a table."""
    if printed is None:
        return f"{ours:.3f}"
    worse = round(ours, 3) > printed if kind == "error" else round(ours, 3) < printed
    return f"{ours:.3f}{'†' * worse} ({printed:.3f})"


def verdict(scores: dict[str, Scores]) -> str:
    """Say in how many pairs the method with motion beat its twin, and name the others."""
    pairs = [(case, name) for case in scores for name in experiments.REGULARISERS]
    lost = [
        f"{name}-OF ({case})"
        for case, name in pairs
        if not scores[case][f"{name}-OF"][0] < scores[case][name][0]
    ]
    count = f"**{len(pairs) - len(lost)} of {len(pairs)}**"
    exceptions = f" It did not in: {'; '.join(lost)}." if lost else ""
    return f"The method with motion had a lower error than its twin in {count} pairs.{exceptions}"


def caption(experiment: Experiment, iterations: int | None) -> str:
    """Say what was run, so that a stand-in or a small run is not taken for the real thing."""
    frames, rows, columns = experiment.truth.shape
    limit = f" Every run was limited to {iterations} iterations." if iterations else ""
    return f"{experiment.source}: {frames} frames of {rows} × {columns}.{limit}"


def main() -> None:
    """Run the tests that the command line names."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    tests = (1, 2, 4, 5)
    parser.add_argument("--tests", type=int, nargs="+", choices=tests, default=tests)
    parser.add_argument("--pinball", type=Path, help="the data of Test 5; by default a stand-in")
    parser.add_argument("--mnist", type=Path, help="a Moving MNIST GIF; by default a stand-in")
    parser.add_argument("--size", type=int, help="the phantoms' side; by default the paper's")
    parser.add_argument("--iterations", type=int, help="a limit for every run")
    parser.add_argument("--processes", type=int, default=2, help="each has one thread")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "results.md")
    options = parser.parse_args()

    # A wrong path or a missing marker should fail now, not after the first long run.
    chosen = {test: make_cases(test, options) for test in options.tests}
    for test in chosen:
        split(options.page, f"test {test}")
    for test, cases in chosen.items():
        heading = caption(next(iter(cases.values())), options.iterations)
        print(f"Test {test}", flush=True)
        scores = run(cases, options)
        rewrite(options.page, f"test {test}", f"{heading}\n\n{table(scores)}\n\n{verdict(scores)}")


if __name__ == "__main__":
    main()
