"""The options that say how to read a scan and which of its views to use."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cil_mmgksof.scan.record import Scan


def _slices(text: str) -> int | range:
    start, colon, stop = text.partition(":")
    try:
        return range(int(start), int(stop)) if colon else int(start)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected N or START:STOP, not {text!r}") from None


def _number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _bins(text: str) -> list[int] | str:
    try:
        return text if text == "nan" else [int(number) for number in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected 3,17,... or nan, not {text!r}") from None


# The keywords of `read`: how each is parsed, its placeholder and its help.
_READING: dict[str, tuple[Any, Any, str]] = {
    "angles": (Path, "FILE", "the angles, as text or .npy"),
    "angle_unit": (str, "UNIT", "degree or radian"),
    "axes": (lambda text: text.split(","), "A,B,C", "of a bare array: frames, slices, views, bins"),
    "slices": (_slices, "N|START:STOP", "read one slice as a 2D scan, or part of a volume"),
    "image_shape": (int, ("ROWS", "COLUMNS"), "default: the detector's field of view"),
    "pixel_size": (float, "LENGTH", "default: a bin's width at the rotation axis"),
    "detector_pitch": (float, "LENGTH", "a bin's width at the detector"),
    "source_distance": (float, "LENGTH", "from the rotation axis, for a fan beam"),
    "detector_distance": (float, "LENGTH", "from the rotation axis, for a fan beam"),
    "axis_offset": (float, "LENGTH", "of the rotation axis from the central ray"),
    "flat": (
        _number_or_path,
        "FILE|VALUE",
        "the open beam, if the data is counts; 1: transmission",
    ),
    "dark": (_number_or_path, "FILE|VALUE", "the detector's reading with no beam"),
    "dead_pixels": (_bins, "N,N|nan", "bins to ignore, or every value that is not finite"),
}


def add_scan_options(parser: argparse.ArgumentParser) -> None:
    """Add the input and the options that `load_scan` uses."""
    parser.add_argument("input", type=Path, help=".npz, HDF5, NeXus, MAT, .npy, TIFF or a folder")
    group = parser.add_argument_group("reading", "These replace what the file says.")
    for name, (kind, metavar, meaning) in _READING.items():
        count = len(metavar) if isinstance(metavar, tuple) else None
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, type=kind, metavar=metavar, nargs=count, help=meaning)  # type: ignore[arg-type]
    add = parser.add_argument_group("views").add_argument
    add("--views-per-frame", type=int, metavar="N", help="cut a continuous scan into frames")
    add("--overlap", type=int, default=0, metavar="N", help="views shared with the next frame")
    add("--keep-views", type=int, metavar="N", help="use N views a frame, and predict the rest")


def input_paths(options: argparse.Namespace) -> list[Path]:
    """Return every file that `load_scan` reads."""
    sources = options.input, options.angles, options.flat, options.dark
    return [source for source in sources if isinstance(source, Path)]


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords for `read`."""
    return {name: getattr(options, name) for name in _READING}


def framing(options: argparse.Namespace) -> "Callable[[Scan], Scan] | None":
    """Return the function that cuts the scan into frames, if that was asked for."""
    from cil_mmgksof.scan.framing import cut_frames

    if options.views_per_frame is not None:
        return partial(cut_frames, views=options.views_per_frame, overlap=options.overlap)
    if options.overlap:
        raise ValueError("--overlap needs --views-per-frame; slabs overlap by --margin")
    return None


def load_scan(options: argparse.Namespace) -> tuple["Scan", "Scan | None"]:
    """Return the views to reconstruct from, and those that were left out."""
    from cil_mmgksof.io import read
    from cil_mmgksof.scan.framing import thin_views

    cut = framing(options)
    scan = read(options.input, **reading_options(options))
    if cut:
        scan = cut(scan)
    if options.keep_views is None:
        return scan, None
    return thin_views(scan, views=options.keep_views)
