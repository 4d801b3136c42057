"""Our displacement beside spam's from ten times the views: rewrites a table of docs/motion.md.

python benchmarks/correlation.py crack.npz snow.npz    # needs `pip install spam`

Beside each NAME.npz lies NAME.reference.npz, with the true `images` and `displacement`.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import spam.DIC
from fbp import filtered_back_projection
from pages import ROOT, markdown, rewrite
from scipy.ndimage import gaussian_filter

from cil_mmgksof import Scan, read, read_result, reconstruct
from cil_mmgksof.scan.projector import projector

DENSER, PHOTONS, BLUR = 10, 2e4, 0.6
NODE_SPACING, HALF_WINDOWS = {2: 6, 3: 12}, {2: (4, 6, 9, 13), 3: (4, 7)}  # by the number of axes


def densely_scanned(scan: Scan, truth: np.ndarray) -> np.ndarray:
    """Return the frames from a simulated scan with more views, each with the same dose and blur."""
    views = DENSER * scan.views
    angles = np.tile(np.arange(views) * 180 / views, (scan.frames, 1))
    blank = np.zeros((*scan.sinogram.shape[:-2], views, scan.bins))
    dense = replace(scan, sinogram=blank, angles=angles, times=None)
    lines = projector(dense).matvec(truth).reshape(blank.shape)
    scale = 2 / lines.max()
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-scale * lines)) / PHOTONS
    counts = gaussian_filter(counts, (0, BLUR, 0, BLUR) if counts.ndim == 4 else (0, 0, BLUR))
    return filtered_back_projection(replace(dense, sinogram=-np.log(counts) / scale))


def correlated(frames: np.ndarray, nodes: np.ndarray, half: int) -> np.ndarray:
    """Return spam's displacement of the `nodes`, (frames - 1, nodes, axes); NaN where it fails."""
    axes = nodes.shape[1]
    volumes = frames if axes == 3 else frames[:, None]
    places, window = (
        np.pad(nodes, [(0, 0), (3 - axes, 0)]),
        np.array([half * (axes == 3), half, half]),
    )
    guess, found = np.tile(np.eye(4), (len(nodes), 1, 1)), []
    for volume in volumes[1:]:  # Each frame starts from the answer for the one before.
        phi, status, *_ = spam.DIC.ldic(
            volumes[0], volume, places, window, processes=1, PhiField=guess.copy()
        )
        converged = np.asarray(status) == 2
        guess[converged] = phi[converged]
        found.append(np.where(converged[:, None], phi[:, 3 - axes : 3, 3], np.nan))
    return np.array(found)


def row(path: Path, results: Path | None) -> list[str]:
    """Compare the two at spam's nodes, with the window that serves spam best."""
    scan, reference = read(path), np.load(path.with_suffix(".reference.npz"))
    true, axes = reference["displacement"], len(scan.image_shape)
    lattice = np.zeros(scan.image_shape, bool)
    lattice[(slice(NODE_SPACING[axes] // 2, None, NODE_SPACING[axes]),) * axes] = True
    nodes = np.argwhere(lattice & np.isfinite(true).all(axis=(0, 1)))
    result = read_result(results / path.name) if results else reconstruct(scan)
    true, ours = (
        each[(slice(1, None), slice(None), *nodes.T)].swapaxes(1, 2)
        for each in (true, result.displacement())
    )
    frames = densely_scanned(scan, reference["images"])
    misses = {
        half: np.linalg.norm(correlated(frames, nodes, half) - true, axis=-1)
        for half in HALF_WINDOWS[axes]
    }
    half = min(misses, key=lambda each: np.nanmean(misses[each]))
    converged = np.isfinite(misses[half])
    errors = np.linalg.norm(ours - true, axis=-1)[converged].mean(), np.nanmean(misses[half])
    cells = [f"{scan.views} / {DENSER * scan.views}", *(f"{each:.3f}" for each in errors)]
    return [path.stem, *cells, str(2 * half + 1), f"{100 * converged.mean():.0f} %"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scans", nargs="+", type=Path)
    parser.add_argument("--results", type=Path, help="a folder of their results, in place of runs")
    options = parser.parse_args()
    heads = "Sample", "Views per frame: ours / spam's", "Ours", "spam", "Its window", "Converged"
    table = markdown(heads, [row(path, options.results) for path in options.scans])
    rewrite(ROOT / "docs" / "motion.md", "correlation", table)
