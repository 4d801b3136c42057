"""The reconstructions that a worker does. They write nothing, so any may be repeated."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.model.pipeline import Pipeline
from cil_mmgksof.model.result import Result
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.repair.misfit import Fit
from cil_mmgksof.scan.findings import Finding
from cil_mmgksof.scan.record import Scan

from .parts import Part
from .pools import stop_if_abandoned
from .volume import Volume

_UNMEASURED = Finding(
    fault="bins", message="the detector's rows are dead, so these slices are zero", mended=False
)


class Piece(NamedTuple):
    """The written slices of a part's result. Even for one slice, the flow has three components."""

    images: Floats
    flow: Floats
    converged: bool = True
    findings: tuple[Finding, ...] = ()
    fit: Fit | None = None


def run_pilot(volume: Volume, part: Part, settings: Settings) -> tuple[Settings, Result]:
    """Return settings that fix the automatic choices as they end on `part`, and its result."""
    scan = volume.read(part)
    assert scan is not None  # The survey chose it for its signal.
    pipeline = _finish(scan, settings)
    result = pipeline.result()
    return replace(pipeline.run.fixed_settings(), noise_norm=result.noise_norm or None), result


def solve_part(volume: Volume, part: Part, settings: Settings, shape: tuple[int, ...]) -> Piece:
    """Reconstruct one part of images of `shape`; one that holds only air is zero."""
    frames, _, *plane = shape
    images = np.zeros((frames, len(part.written), *plane), np.float32)
    flow = np.zeros((frames - 1, 3, *images.shape[1:]), np.float32)
    scan = volume.read(part)
    if scan is None:
        return Piece(images, flow, findings=(_UNMEASURED,))
    if not scan.sinogram.any(where=True if scan.weights is None else scan.weights > 0):
        return Piece(images, flow, findings=scan.findings)
    result = _finish(scan, settings).result()
    axes, space = len(scan.image_shape), (len(part.solved), *plane)
    written = slice(part.written.start - part.solved.start, part.written.stop - part.solved.start)
    images[:] = result.images.reshape(frames, *space)[:, written]
    flow[:, -axes:] = result.flow.reshape(frames - 1, axes, *space)[:, :, written]
    return Piece(images, flow, result.converged, result.findings, result.fit)


def _finish(scan: Scan, settings: Settings) -> Pipeline:
    stop_if_abandoned()
    pipeline = Pipeline(scan, settings)
    while not pipeline.run.finished:
        stop_if_abandoned()
        pipeline.run.step()
    return pipeline
