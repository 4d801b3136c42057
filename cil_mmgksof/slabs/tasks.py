"""The reconstructions that a worker does. They write nothing, so any may be repeated."""

from concurrent.futures import CancelledError
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.model.alternation import Reconstructor
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.scan.record import Scan

from .parts import Part, Volume
from .pools import abandoned


class Piece(NamedTuple):
    """The kept slices of a part's result. Even for one slice, the flow has three components."""

    images: Floats
    flow: Floats
    converged: bool


def run_pilot(
    volume: Volume, part: Part, settings: Settings
) -> tuple[Settings, dict[str, Doubles]]:
    """Return settings that fix the automatic choices as they end on `part`, and the history."""
    solver = _finish(volume.read(part), settings)
    result = solver.result()
    return replace(solver.fixed_settings(), noise_norm=result.noise_norm or None), result.history


def solve_part(volume: Volume, part: Part, settings: Settings) -> Piece:
    """Reconstruct one part; one that holds only air is zero."""
    scan = volume.read(part)
    space = (len(part.solved), *scan.image_shape[-2:])
    images = np.zeros((scan.frames, *space), np.float32)
    flow = np.zeros((scan.frames - 1, 3, *space), np.float32)
    converged = True
    if scan.sinogram.any(where=True if scan.weights is None else scan.weights > 0):
        result = _finish(scan, settings).result()
        axes = len(scan.image_shape)
        images, converged = result.images.reshape(images.shape), result.converged
        flow[:, -axes:] = result.flow.reshape(len(flow), axes, *space)
    return Piece(images[:, part.inner], flow[:, :, part.inner], converged)


def _finish(scan: Scan, settings: Settings) -> Reconstructor:
    solver = Reconstructor.from_scan(scan, settings)
    while not solver.finished:
        if abandoned.is_set():
            raise CancelledError
        solver.step()
    return solver
