"""A series of scans, one file or folder for each load step, as the frames of one scan."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields as fields_of
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from cil_mmgksof.io.atomic import PathLike
from cil_mmgksof.io.ingest.flats import is_air
from cil_mmgksof.io.ingest.opening import open_scan
from cil_mmgksof.io.ingest.plausibility import check_turning
from cil_mmgksof.io.ingest.settling import settle_times
from cil_mmgksof.io.loading import Fields, blaming, container, log
from cil_mmgksof.io.readers import folder
from cil_mmgksof.io.readers.angles import load_angles, parse_range
from cil_mmgksof.io.readers.numbering import Numbering, series_name
from cil_mmgksof.io.readers.stack import load_stack
from cil_mmgksof.scan.record import Scan

Source = PathLike | Sequence[PathLike]
Step = tuple[Path, dict[str, Any]]

_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".npz", ".npy", ".mat", ".txrm", ".xtekct")
_OF_THE_SERIES = ("times", "time_column", "time_unit")
_BY_FRAME = ("sinogram", "weights", "angles", "matrices", "times", "time_unit", "findings")


def find_steps(source: Source, options: Mapping[str, Any]) -> list[Path]:
    """Return the steps that a list, a pattern or a parent folder stands for, or the one scan."""
    if not isinstance(source, str | os.PathLike):
        if not (steps := [Path(each) for each in source]):
            raise ValueError("the list of scans is empty")
        if len(steps) == 1:
            return find_steps(steps[0], options)
        _check_order(steps)
        return steps
    path = Path(source)
    if not path.exists():
        found = folder.expand(path)
        return _in_order(found) if len(found) > 1 else found or [path]
    if not path.is_dir() or "projections" in options:
        return [path]
    series: dict[str, list[Path]] = {}
    for each in path.glob("[!.]*"):
        if each.is_dir() or each.suffix in _SUFFIXES:
            series.setdefault(series_name(each) + each.suffix * each.is_file(), []).append(each)
    given = {Path(field).name for name in ("flat", "dark") if (field := _path(options.get(name)))}
    numbered = [
        steps
        for name, steps in series.items()
        if len(steps) > 1 and not folder.role(folder.words(name))
    ]
    if not numbered or _holds_projections(path, options):
        return [path]
    if len(numbered) > 1:
        names = " and ".join(sorted(min(steps).name for steps in numbered)[:2])
        raise ValueError(f"{path}: {names} begin two series; choose one with a pattern")
    others = {each.name for steps in series.values() if steps != numbered[0] for each in steps}
    if passed := ", ".join(sorted(others - given)[:6]):
        warnings.warn(f"{passed}: not of the series, so passed over", stacklevel=4)
    return _in_order(numbered[0])


def _holds_projections(path: Path, options: Mapping[str, Any]) -> bool:
    """Say whether a folder is one scan of TIFFs, whatever else lies in it."""
    with warnings.catch_warnings(), suppress(ValueError):
        warnings.simplefilter("ignore")  # Reading it will say what is passed over.
        files, _ = folder.sort_out(path, options)
        return len(files) > 1 or not folder.role(folder.words(files[0].stem))
    return False


def _path(field: Any) -> PathLike | None:
    return field if isinstance(field, str | os.PathLike) and not is_air(field) else None


def options_by_step(source: Source, options: Mapping[str, Any]) -> list[Step]:
    """Return each step with the options of `read` that hold for it."""
    paths = find_steps(source, options)
    if len(paths) == 1:
        return [(paths[0], dict(options))]
    if "axes" not in options and _is_picture(paths[0]):
        raise ValueError(
            f"{paths[0].name} is one image. For projections, name their folder; for one sinogram "
            "per step, state the axes"
        )
    log.info("steps: %d, from %s to %s", len(paths), paths[0].name, paths[-1].name)
    shared = {name: value for name, value in options.items() if name not in _OF_THE_SERIES}
    for name in ("flat", "dark"):  # One that lies beside the steps serves them all.
        if field := _path(shared.get(name)):
            shared[name] = folder.locate(field, paths[0].parent)
    owns = (shared | own for own in _angles(paths, shared))
    given = [{name: value for name, value in own.items() if value is not None} for own in owns]
    return list(zip(paths, given, strict=True))


def join_steps(paths: Sequence[Path], scans: Sequence[Scan], options: Mapping[str, Any]) -> Scan:
    """Return the `scans` that were read from these `paths` as the frames of one."""
    first = scans[0]
    for path, scan in zip(paths, scans, strict=True):
        if difference := _difference(scan, first):
            raise ValueError(f"{path} is unlike {paths[0].name}, the first step: {difference}")
    joined: Fields = {"sinogram": np.concatenate([scan.sinogram for scan in scans])}
    if any(scan.weights is not None for scan in scans):
        weights = (np.ones_like(s.sinogram) if s.weights is None else s.weights for s in scans)
        joined["weights"] = np.concatenate(list(weights))
    if first.angles is None:
        joined["matrices"] = tuple(matrix for scan in scans for matrix in scan.matrices or ())
    else:
        joined["angles"] = np.concatenate([np.asarray(scan.angles) for scan in scans])
        check_turning(joined["angles"], stated=False)
    joined["findings"] = tuple(
        replace(finding, message=f"{path.name}: {finding.message}")
        for path, scan in zip(paths, scans, strict=True)
        for finding in scan.findings
    )
    timing: Fields = {} if "times" in options else _own_times(scans)
    settle_times(timing, options, len(joined["sinogram"]), first.views)
    return replace(replace(first, times=None, time_unit=None), **timing, **joined)


def _is_picture(path: Path) -> bool:
    with blaming(path):
        return container(path) == "tiff" and len(load_stack(path).shape) == 2


def _in_order(paths: list[Path]) -> list[Path]:
    if len({series_name(path) for path in paths}) > 1:
        names = " and ".join(sorted({series_name(path) for path in paths})[:2])
        raise ValueError(f"{names} are not one numbered series; list the steps in their order")
    return Numbering(paths).paths


def _check_order(paths: list[Path]) -> None:
    """Warn of a list that a shell has sorted as text, which puts step 10 before step 2."""
    if len(set(paths)) < len(paths):
        raise ValueError("the list of scans names one of them twice")
    with suppress(ValueError):
        if paths == sorted(paths) != _in_order(paths):
            warnings.warn(
                "the steps are taken in the order given, which is not that of the numbers in their "
                "names; put a pattern in quotes to have them sorted by number",
                stacklevel=5,
            )


def _angles(paths: list[Path], options: Mapping[str, Any]) -> list[Fields]:
    """Share out a list of angles that covers the whole series. Any other holds for each step."""
    same: list[Fields] = [{}] * len(paths)
    if "angles" not in options or parse_range(options["angles"]):
        return same
    listed = partial(load_angles, options["angles"], column=options.get("angle_column"))
    try:
        with warnings.catch_warnings(), blaming(paths[0]):
            warnings.simplefilter("ignore")  # The step is opened again.
            with open_scan(paths[0], {**options, "angles": "0:180"}) as fields:
                frames, _, views, _ = fields["sinogram"].shape
        with suppress(ValueError):
            listed(frames=frames, views=views, names=fields.get("names", ()))
            return same
        listing = listed(frames=frames * len(paths), views=views)
    except ValueError:  # Reading the first step will tell its axes, or say what is wrong.
        return same
    listing.report()
    unit = options.get("angle_unit", listing.unit)
    shares = np.split(listing.values, len(paths))
    own: Fields = {"angle_column": None, "angle_unit": unit}
    return [{"angles": share} | own for share in shares]


def _difference(scan: Scan, first: Scan) -> str:
    if scan.sinogram.shape[1:] != first.sinogram.shape[1:]:
        shapes = (each.sinogram.shape[1:] for each in (scan, first))
        return "its ([rows,] views, bins) are {}, not {}".format(*shapes)
    if (scan.angles is None) != (first.angles is None):
        return "one has angles, and the other matrices"
    for name in (field.name for field in fields_of(Scan) if field.name not in _BY_FRAME):
        own, other = getattr(scan, name), getattr(first, name)
        numbers = isinstance(own, float) and isinstance(other, float)
        if not (np.isclose(own, other, rtol=1e-5, atol=0) if numbers else own == other):
            return f"its {name} is {own}, not {other}; an option can give one for all"
    return ""


def _own_times(scans: Sequence[Scan]) -> Fields:
    """Return the steps' own times, if they are on one clock."""
    times = [scan.times for scan in scans if scan.times is not None]
    in_turn = all(a.max() <= b.min() and a.mean() < b.mean() for a, b in pairwise(times))
    if len(times) == len(scans) and in_turn and len({scan.time_unit for scan in scans}) == 1:
        return {"times": np.concatenate(times), "time_unit": scans[0].time_unit}
    if times:
        warnings.warn(
            "the steps' own times do not follow each other on one clock, so time counts the steps; "
            "a file of times can give one for each",
            stacklevel=4,
        )
    return {}
