"""The options that give a reference scan."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .scan_options import reading_options, source

if TYPE_CHECKING:
    from cil_mmgksof.io.reference_files import ReferenceFile


def add_reference_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `reference_file` uses."""
    add = parser.add_argument_group(
        "reference scan", "The sample as it was at the first frame."
    ).add_argument
    add("--reference-scan", type=Path, metavar="FILE", help="a dense scan, or a finished volume")
    add("--reference-angles", metavar="FILE|A:B|A..B", help="its angles, if it does not hold them")


def reference_reading(options: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords for `read` that are the reference scan's own."""
    if (angles := options.reference_angles) is None:
        return {}
    if options.reference_scan is None:
        raise ValueError("--reference-angles needs --reference-scan")
    own = Path(angles) if Path(angles).exists() else angles
    return {"angles": own, "angle_unit": options.angle_unit}


def reference_file(options: argparse.Namespace) -> "ReferenceFile | None":
    """Return the file of the reference scan, if there is one."""
    from cil_mmgksof.io.reference_files import ReferenceFile

    if options.reference_scan is None:
        return None
    own = reference_reading(options)
    return ReferenceFile.beside(
        options.reference_scan, source(options), reading_options(options), own
    )
