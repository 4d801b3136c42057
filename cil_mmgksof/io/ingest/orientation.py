"""Which way up a detector's images are, where their format leaves that open."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cil_mmgksof.checks import check_choice
from cil_mmgksof.io.ingest.exposures import Exposures
from cil_mmgksof.io.loading import ESSENTIAL, Fields, log


def orient(fields: Fields, options: Mapping[str, Any]) -> None:
    """Apply the file's flips, and the options `rotation_axis` and `first_row`."""
    axis, first = options.get("rotation_axis", "vertical"), options.get("first_row", "bottom")
    check_choice("rotation_axis", axis, ("vertical", "horizontal"))
    check_choice("first_row", first, ("bottom", "top"))
    if (flips := fields.pop("flips", None)) is None:
        if given := [name for name in ("rotation_axis", "first_row") if name in options]:
            raise ValueError(f"its format says how the images lie, so {given[0]} cannot apply")
        return
    is_level = axis == "horizontal"
    if is_level and "slices" not in fields["sinogram"].axes:
        raise ValueError("a horizontal axis needs whole images, but this is one sinogram")
    mirrored, inverted = flips[::-1] if is_level else flips
    top_first = inverted != (first == "top")
    for name in ("sinogram", "flat", "dark"):
        if isinstance(images := fields.get(name), Exposures):
            fields[name] = replace(images.transpose() if is_level else images, top_first=top_first)
    if is_level and "row_pitch" in fields:
        fields["row_pitch"], fields["detector_pitch"] = (
            fields["detector_pitch"],
            fields["row_pitch"],
        )
    if mirrored:
        fields["detector_tilt"] = 180.0
    if fields["sinogram"].shape[1] > 1 and not isinstance(options.get("slices"), int):
        line, ends = "column" if is_level else "row", ("first", "last")
        note = f"z: rises from the images' {ends[top_first]} {line} to their {ends[not top_first]}"
        if "first_row" not in options and not is_level:
            note += "; upright pictures come out upside down, unless the first row is given as top"
        log.info("%s", note, extra=ESSENTIAL)
