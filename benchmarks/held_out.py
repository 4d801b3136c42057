"""Generated scans that nothing was tuned on, beside tuned PDHG: a table of docs/choices.md.

    python benchmarks/held_out.py    # about 20 minutes; needs CIL

Never change a constant of the package for the sake of a scan in this file. If one must be studied,
make it a test and put a new one here.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from pages import ROOT, markdown, rewrite
from peers import tuned_pdhg

from cil_mmgksof import Scan, Settings, phantoms, reconstruct
from cil_mmgksof.metrics import relative_error

Array = np.ndarray


def shell(t: float, y: Array, x: Array) -> Array:
    """A thin round wall at rest."""
    return 1.0 * (abs(np.hypot(y + 0.02, x - 0.07) - 0.62) < 0.02)


def ring_and_block(t: float, y: Array, x: Array) -> Array:
    """A block that crosses the inside of a thin ring."""
    block = (abs(y - 0.1 + 0.2 * t) < 0.16) & (abs(x + 0.35 - 0.7 * t) < 0.2)
    return np.maximum(0.7 * block, abs(np.hypot(y, x) - 0.82) < 0.02)


def foam(t: float, y: Array, x: Array) -> Array:
    """Cells with thin walls, which rise."""
    y = (y + 0.7) / (1 + 0.2 * t) - 0.7
    seeds = np.random.default_rng(11).uniform(-0.8, 0.8, (22, 2, 1, 1))
    nearest = np.sort(np.hypot(y - seeds[:, 0], x - seeds[:, 1]), axis=0)
    return np.where(nearest[1] - nearest[0] < 0.07, 1.0, 0.1) * (np.hypot(y + 0.1, x) < 0.65)


def fibres(t: float, y: Array, x: Array) -> Array:
    """Small round fibres in a matrix that twists, more in the middle than at the rim."""
    turned = (x + 1j * y) * np.exp(-0.7j * t * np.exp(-2 * (x**2 + y**2)))
    centres = np.random.default_rng(12).uniform(-0.6, 0.6, (40, 2)) @ [1, 1j]
    inside = np.min(abs(turned - centres[:, None, None]), axis=0) < 0.045
    return np.where(inside, 1.0, 0.35) * (abs(turned) < 0.8)


def clouds(t: float, y: Array, x: Array) -> Array:
    """Smooth blobs that drift apart."""
    blobs = np.random.default_rng(14).uniform(-0.4, 0.4, (6, 4))
    squares = [(y - a - 0.4 * t * c) ** 2 + (x - b - 0.4 * t * d) ** 2 for a, b, c, d in blobs]
    return sum(np.exp(-each / 0.03) for each in squares) / 3


def layers(t: float, y: Array, x: Array) -> Array:
    """A tilted laminate that bends."""
    across = 0.94 * y - 0.34 * x - 0.25 * t * x**2
    return (0.4 + 0.6 * (np.sin(22 * across) > 0)) * (abs(across) < 0.45) * (abs(x) < 0.65)


def wetting(t: float, y: Array, x: Array) -> Array:
    """A porous disc at rest, into which a liquid soaks."""
    pores = np.sin(11 * x + 2 * np.sin(7 * y)) * np.sin(13 * y - 3 * x) > 0.25
    wet = 1 / (1 + np.exp((y + 0.6 - 1.2 * t) / 0.1))
    return np.where(pores, 0.1 + 0.5 * wet, 0.8) * (np.hypot(y, x) < 0.78)


def splitting(t: float, y: Array, x: Array) -> Array:
    """A mottled slab that cracks, and whose halves part."""
    side = x - 0.25 * y
    own = x - np.sign(side) * 0.2 * max(t - 0.3, 0)
    whole = (np.sign(own - 0.25 * y) == np.sign(side)) & (abs(own) < 0.55) & (abs(y) < 0.5)
    return (0.7 + 0.3 * np.sin(9 * own) * np.cos(8 * y)) * whole


# Phantom, side, frames, views a frame, schedule, beam, noise, and the scale of the values.
SCANS = {
    "Thin shell at rest": (shell, 56, 8, 6, "golden", "parallel", 0.01, 1.0),
    "Block in a thin ring": (ring_and_block, 64, 10, 6, "shifted", "fan", 0.02, 1e-3),
    "Rising foam": (foam, 72, 8, 9, "golden", "fan", 0.003, 40.0),
    "Twisting fibres": (fibres, 80, 8, 12, "random", "parallel", 0.03, 0.02),
    "Drifting clouds": (clouds, 48, 12, 4, "golden", "parallel", 0.1, 1e4),
    "Bending laminate": (layers, 56, 9, 7, "shifted", "fan", 0.001, 1.0),
    "Wetting at rest": (wetting, 56, 10, 8, "golden", "parallel", 0.05, 0.3),
    "Splitting slab": (splitting, 48, 14, 3, "golden", "fan", 0.01, 5.0),
}


def simulate(name: str) -> tuple[Scan, Array, Array]:
    """Return a scan, its true images, and those on a grid twice as fine."""
    phantom, side, frames, views, kind, beam, noise, scale = SCANS[name]
    angles = phantoms.schedule(kind, frames=frames, views=views, seed=5)
    scan, truth, _ = phantoms.simulate(
        phantom,
        image_shape=(side, side),
        angles=angles,
        beam=beam,
        noise=noise,
        oversampling=5,
        seed=5,
    )
    fine = phantoms.simulate(phantom, image_shape=(2 * side,) * 2, angles=angles[:, :1]).truth
    return replace(scan, sinogram=scale * scan.sinogram), scale * truth, scale * fine


def row(name: str, cache: Path | None) -> tuple[list[object], list[float]]:
    """Return the description of a scan, and the error of each method."""
    (scan, truth, fine), (_, side, frames, views, *_, noise, _) = simulate(name), SCANS[name]
    finer = tuned_pdhg(replace(scan, image_shape=fine.shape[1:], pixel_size=0.5), fine, cache)
    result = reconstruct(scan)
    images = (
        result.images,
        reconstruct(scan, settings=Settings(quick=True)).images,
        tuned_pdhg(scan, truth, cache),
        finer.reshape(frames, side, 2, side, 2).mean(axis=(2, 4)),
    )
    errors = [relative_error(each, truth=truth) for each in images]
    print(name, *(f"{error:.4f}" for error in errors), result.choice.summary, flush=True)
    size = f"{side}² × {frames} × {views}"
    return [name, size, f"{100 * noise:g} %", result.choice.chosen["motion_model"]], errors


def main() -> None:
    """Rewrite the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, help="a folder that keeps PDHG's images")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "choices.md")
    options = parser.parse_args()
    labels, errors = zip(*(row(name, options.cache) for name in SCANS), strict=True)
    ratios = np.array(errors)[:, :1] / np.array(errors)[:, 2:]
    rows = [
        [*words, *(f"{x:.3f}" for x in own), *(f"{x:.2f}" for x in ratio)]
        for words, own, ratio in zip(labels, errors, ratios, strict=True)
    ]
    rows.append(
        ["Geometric mean", *[""] * 7, *(f"**{x:.2f}**" for x in np.exp(np.log(ratios).mean(0)))]
    )
    heads = ["Scan", "Pixels × frames × views", "Noise", "Model", "Ours", "`--quick`", "PDHG"]
    heads += ["PDHG, finer grid", "Ours / PDHG", "Ours / finer PDHG"]
    rewrite(options.page, "held-out", markdown(heads, rows))


if __name__ == "__main__":
    main()
