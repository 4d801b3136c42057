"""Say how a scan or a result is understood."""

import argparse
import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .scan_options import add_scan_options, load_scan

if TYPE_CHECKING:
    from cil_mmgksof.model.result import Result
    from cil_mmgksof.scan.record import Scan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add_scan_options(parser)


def run(options: argparse.Namespace) -> None:
    """Print one fact a line."""
    from cil_mmgksof.io.results import read_result, stored_kind

    kind = stored_kind(options.input)
    if kind == "store":
        print(*_describe_store(options.input), sep="\n")
        return
    if kind == "result":
        print(*_describe_result(read_result(options.input)), sep="\n")
        return
    with _printing_the_readers_log():
        scan, _ = load_scan(options)
    print(*_describe_scan(scan), sep="\n")


@contextmanager
def _printing_the_readers_log() -> Iterator[None]:
    from cil_mmgksof.io.loading import log

    handler, level = logging.StreamHandler(sys.stdout), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _describe_scan(scan: "Scan") -> Iterator[str]:
    yield f"frames: {scan.frames}, each with {scan.views} views of {scan.bins} bins"
    yield f"values: {scan.sinogram.min():.4g} to {scan.sinogram.max():.4g}"
    if scan.weights is not None:
        yield f"weights: given, and 0 for {(scan.weights == 0).sum()} of {scan.weights.size} values"
    yield f"image shape: {' x '.join(map(str, scan.image_shape))}"
    if scan.angles is None:
        yield "geometry: one stored matrix a frame"
        return
    yield f"pixel size: {scan.pixel_size:g}"
    if scan.source_distance is None:
        yield "geometry: parallel beam"
    else:
        yield (
            f"geometry: fan beam, with the source {scan.source_distance:g} and the detector "
            f"{scan.detector_distance:g} from the axis"
        )
    yield f"detector: pitch {scan.detector_pitch:g}, tilt {scan.detector_tilt:g} degrees"
    yield f"axis offset: {scan.axis_offset:g}"
    for frame in sorted({0, min(1, scan.frames - 1), scan.frames - 1}):
        angles = [f"{angle:g}" for angle in scan.angles[frame]]
        shown = angles if len(angles) <= 8 else [*angles[:4], "...", *angles[-2:]]
        yield f"degrees in frame {frame}: {', '.join(shown)}"


def _describe_store(path: Path) -> Iterator[str]:
    from cil_mmgksof.io import store
    from cil_mmgksof.io.loading import text

    stored = store.describe(path)
    frames, *space = stored["shape"]
    yield "format: a store of cil-mmgksof"
    yield f"frames: {frames}, each {' x '.join(map(str, space))}"
    yield f"slab: {stored['slab']}, with a margin of {stored['margin']}"
    yield f"state: {store.outcome(stored)}"
    for label, key in (("chosen", "choices"), ("setting", "settings")):
        for name, value in json.loads(text(stored[key])).items():
            yield f"{label} {name}: {value}"


def _describe_result(result: "Result") -> Iterator[str]:
    frames, *space = result.images.shape
    yield "format: a result of cil-mmgksof"
    yield f"frames: {frames}, each {' x '.join(map(str, space))}"
    yield f"values: {result.images.min():.4g} to {result.images.max():.4g}"
    yield f"iterations: {len(result.history['residual'])}"
    yield f"stop reason: {result.stop_reason}"
    yield f"noise norm: {result.noise_norm:.4g}"
    yield from (f"setting {name}: {value}" for name, value in result.settings.to_dict().items())
