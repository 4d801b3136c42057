"""The benchmark cases beside tuned PDHG, and `--quick` with one part taken out at a time.

python benchmarks/quality.py --cases FOLDER      # docs/choices.md and docs/method.md
python benchmarks/quality.py --parts ablation    # this one needs no folder
"""

import argparse
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
from cases import load
from pages import ROOT, markdown, rewrite

from cil_mmgksof import DiscrepancyPrinciple, Settings, SolveOF, phantoms, reconstruct
from cil_mmgksof.metrics import relative_error

# Phantom, frames, views a frame, schedule, and further arguments of `simulate`.
SCANS = {
    "Blocks": (phantoms.blocks, 12, 3, "golden", {}),
    "Digits": (phantoms.digits, 12, 5, "shifted", {}),
    "Rotation": (phantoms.rotating, 12, 5, "golden", {"duration": 2}),
    "At rest": (phantoms.deforming, 12, 3, "shifted", {"duration": 0}),
    "One view, turning slowly": (phantoms.discs, 48, 1, "wedge", {"duration": 0.6}),
}
# Changes to the settings, and to constants of the package.
VARIANTS = {
    "`--quick`": ({}, {}),
    "No flow": ({"motion": False}, {}),
    "Solve-OF for the flow": ({"flow_estimator": SolveOF()}, {}),
    "Flow not smooth in time": ({}, {"motion.pyramid.TIME_SMOOTHNESS": 1e-6}),
    "Flow as stiff everywhere": ({}, {"motion.pyramid.RIGIDITY": 0.0}),
    "Rounded warps": ({"interpolation": "nearest"}, {}),
    "No still term": ({}, {"model.adaptive.STILL_WEIGHT": 1e-6}),
    "No relief at edges": ({}, {"model.adaptive.EDGE_CONTRAST": 1e6}),
    "No allowance for scarce views": ({}, {"model.adaptive.FEW_RAYS": 1.0}),
    "ε fixed at 0.01": ({"smoothing": 0.01}, {}),
    "Discrepancy principle, true noise": (None, {}),
    "Negative values allowed": ({"nonnegative": False}, {}),
}


@cache
def simulate(name: str, size: int) -> phantoms.Simulation:
    """Return one of the scans, in a fan beam."""
    phantom, frames, views, kind, options = SCANS[name]
    angles = phantoms.schedule(
        kind, frames=frames, views=views, arc=360 if views == 1 else 180, seed=1
    )
    shape = (size, size)
    return phantoms.simulate(
        phantom, image_shape=shape, angles=angles, beam="fan", seed=1, **options
    )


def our_error(name: str, size: int, variant: str) -> float:
    """Return the error of one variant."""
    (scan, truth, noise_norm), (changes, constants) = simulate(name, size), VARIANTS[variant]
    if changes is None:
        changes = {"parameter": DiscrepancyPrinciple(noise_norm=noise_norm)}
    with ExitStack() as stack:
        for constant, value in constants.items():
            stack.enter_context(patch(f"cil_mmgksof.{constant}", value))
        result = reconstruct(
            scan, settings=replace(Settings(threads=1, quick=True, repairs=()), **changes)
        )
    return relative_error(result.images, truth=truth)


def case_row(name: str, folder: Path, peer: float) -> list[object]:
    """Return a case's model and its errors, by default and with `quick`."""
    case = load(name, folder)
    results = [reconstruct(case.scan, settings=Settings(threads=1, quick=q)) for q in (False, True)]
    chosen = results[0].choice.chosen
    model = f"`{chosen['motion_model']}`" + ", finer grid" * (chosen["oversampling"] == 2)
    errors = [case.error(result.images) for result in results]
    print(name, *errors, flush=True)
    return [name, model, *(f"{error:.4f}" for error in (*errors, peer)), f"{errors[0] / peer:.2f}"]


def cases(pool: ProcessPoolExecutor, options: argparse.Namespace) -> None:
    """Set the defaults beside the errors of tuned PDHG, which the folder's targets.json holds."""
    peers = json.loads((options.cases / "targets.json").read_text(encoding="utf-8"))
    names = [name for name in peers if (options.cases / f"{name}.npz").exists()]
    jobs = [pool.submit(case_row, name, options.cases, peers[name]["pdhg"]) for name in names]
    heads = ["Case", "Model", "Ours", "`--quick`", "Tuned PDHG", "Ours / PDHG"]
    rewrite(options.docs / "choices.md", "cases", markdown(heads, [job.result() for job in jobs]))


def ablation(pool: ProcessPoolExecutor, options: argparse.Namespace) -> None:
    """Measure what each departure from the paper is worth."""
    size = options.size
    jobs = {
        variant: [pool.submit(our_error, name, size, variant) for name in SCANS]
        for variant in VARIANTS
    }
    errors = {variant: np.array([job.result() for job in row]) for variant, row in jobs.items()}
    rows = []
    for variant, row in errors.items():
        ratio = np.exp(np.mean(np.log(row / errors["`--quick`"])))
        rows.append([variant, *(f"{error:.3f}" for error in row), f"{ratio:.2f}"])
    table = markdown([f"Error at {size}²", *SCANS, "Mean ratio"], rows)
    rewrite(options.docs / "method.md", "ablation", table)


def main() -> None:
    """Rewrite the tables that the command line names."""
    parts = {part.__name__: part for part in (cases, ablation)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--size", type=int, default=64, help="the images' side")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--cases", type=Path, help="the benchmark scans' folder")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs")
    options = parser.parse_args()
    if "cases" in options.parts and options.cases is None:
        parser.error("the table of cases needs --cases")
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        for name in options.parts:
            parts[name](pool, options)


if __name__ == "__main__":
    main()
