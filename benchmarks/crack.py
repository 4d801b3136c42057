"""Draw the README's picture: a block of concrete that cracks, from twelve views per frame."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from fbp import filtered_back_projection
from matplotlib.figure import Figure
from pages import ROOT
from scipy.ndimage import gaussian_filter, map_coordinates

from cil_mmgksof import Scan, phantoms, reconstruct
from cil_mmgksof.scan.projector import projector

SIDE, FINE, FRAMES, VIEWS = 128, 3, 10, 12


def coordinates(fine: int) -> np.ndarray:
    """Return (y, x) from the centre, on a grid so many times finer than the image."""
    return (np.indices((SIDE * fine,) * 2) + 0.5) / fine - SIDE / 2


def lift(frame: int, y: np.ndarray, x: np.ndarray, side: np.ndarray | int) -> np.ndarray:
    """Return how far the material on one `side` of the crack has moved along y."""
    opening = 0.4 * max(frame - 2, 0) * np.clip((20 - x) / 60, 0, None) ** 1.2
    return 0.003 * frame * y + side * opening


def side_of(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return 1 above the crack's path, and -1 below it."""
    return np.where(y > 4 * np.cos(x / 11) - 0.2 * x - 5, 1, -1)


def scanned() -> tuple[Scan, np.ndarray]:
    """Return the scan, and which pixels of the first frame hold material."""
    (y, x), random = coordinates(FINE), np.random.default_rng(5)
    stones, pores = (gaussian_filter(random.standard_normal(y.shape), n * FINE) for n in (2.6, 1.4))
    block = np.where(stones > 0.4 * stones.std(), 1, 0.6) * (pores < 1.8 * pores.std())
    block *= (abs(y) < 40) & (abs(x) < 42)
    frames = np.zeros((FRAMES, *y.shape))
    for frame, image in enumerate(frames):
        for side in (1, -1):
            origin = (y - lift(frame, 0 * y, x, side)) / (1 + 0.003 * frame)
            pixels = (np.array([origin, x]) + SIDE / 2) * FINE - 0.5
            half = block * (side_of(y, x) == side)
            image += map_coordinates(half, pixels, order=1) / (1 + 0.003 * frame)
    angles, shape = phantoms.schedule("golden", frames=FRAMES, views=VIEWS), (FRAMES, VIEWS, 160)
    fine = Scan(sinogram=np.zeros(shape), angles=angles, image_shape=y.shape, pixel_size=1 / FINE)
    lines = projector(fine).matvec(frames).reshape(shape)
    counts = random.poisson(2e4 * np.exp(-2 * lines / lines.max())) / 2e4
    scan = replace(
        fine, sinogram=-np.log(counts) * lines.max() / 2, image_shape=(SIDE, SIDE), pixel_size=1
    )
    return scan, block.reshape(SIDE, FINE, SIDE, FINE).mean((1, 3)) > 0.3


def draw(path: Path) -> None:
    """Draw the last frame, and the displacement of the first frame's material up to it."""
    scan, solid = scanned()
    result, (y, x) = reconstruct(scan), coordinates(1)
    found, true = result.displacement()[-1, 0], lift(FRAMES - 1, y, x, side_of(y, x))
    print(f"{result.choice.summary}\nmean error {abs(found - true)[solid].mean():.3f} pixels")
    grey, colour = (
        {"cmap": "gray", "vmin": 0, "vmax": 1.1},
        {"cmap": "RdBu_r", "vmin": -4, "vmax": 4},
    )
    panels = {
        f"Back-projection of {VIEWS} views": (filtered_back_projection(scan)[-1], grey),
        "cil-mmgksof": (result.images[-1], grey),
        "Its vertical displacement": (np.where(solid, found, np.nan), colour),
        "True displacement": (np.where(solid, true, np.nan), colour),
    }
    figure = Figure((10, 2.7), layout="constrained")
    for axes, (title, (values, style)) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        drawn = axes.imshow(values[12:-12, 12:-12], origin="lower", **style)
        axes.set(title=title, xticks=[], yticks=[], facecolor="0.55")
    figure.colorbar(drawn, label="pixels", shrink=0.85)
    figure.savefig(path, dpi=150)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=ROOT / "docs" / "images" / "crack.png")
    draw(parser.parse_args().output)
