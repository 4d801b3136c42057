"""What each slab of a store found amiss, and how well it fits its data.

A store cannot grow, so each slab has a row of a fixed length for these.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import h5py
import numpy as np

from cil_mmgksof.io.loading import Fields, load
from cil_mmgksof.io.storage.annotations import as_json, read_annotations
from cil_mmgksof.repair.misfit import Fit
from cil_mmgksof.scan.findings import Finding

_NOTE_BYTES = 8192
_CURVES = ("by_view", "by_bin")


def blank_notes(slabs: int, fit: Fit | None) -> Fields:
    """Return the empty rows, for fits with as many views and bins as `fit`."""
    rows: Fields = {"slab_notes": np.zeros((slabs, _NOTE_BYTES), np.uint8)}
    if fit is not None:
        rows |= {f"slab_{name}": np.zeros((slabs, len(getattr(fit, name)))) for name in _CURVES}
    return rows


def write_note(
    file: h5py.File,
    slab: int,
    slices: range,
    findings: Sequence[Finding],
    fit: Fit | None,
    own_choice: bool,
) -> None:
    """Fill the rows of slab number `slab`; a store of version 1 has none."""
    if "slab_notes" not in file:
        return
    listed = [asdict(finding) for finding in findings]
    note: Fields = {
        "slices": [slices.start, slices.stop],
        "findings": listed,
        "own_choice": own_choice,
    }
    if fit is not None and "slab_by_view" in file:
        note |= {"ratio": fit.ratio, "cause": fit.cause}
        for name in _CURVES:
            file[f"slab_{name}"][slab] = getattr(fit, name)
    while len(encoded := as_json(note).encode()) > _NOTE_BYTES:
        listed.pop()
    file["slab_notes"][slab] = np.frombuffer(encoded.ljust(_NOTE_BYTES, b"\0"), np.uint8)


def gather_annotations(stored: Mapping[str, Any]) -> Fields:
    """Return what `read_annotations` does, with the findings and the fit of all finished slabs."""
    found = read_annotations(stored)
    if "slab_notes" not in stored:
        return found
    rows, finished, depth = (load(stored[name]) for name in ("slab_notes", "finished", "slab"))
    notes = {
        slab: json.loads(row.tobytes().rstrip(b"\0"))
        for slab, row in enumerate(rows)
        if finished[slab * depth : (slab + 1) * depth].all()
    }
    found["findings"] = (*found.get("findings", ()), *_merged_findings(list(notes.values())))
    if "choice" in found and (apart := [note for note in notes.values() if note["own_choice"]]):
        remark = _placed(
            "a slab that this did not fit chose its own model", apart[0], len(apart) - 1
        )
        found["choice"] = replace(found["choice"], summary=f"{found['choice'].summary}; {remark}")
    if fitted := {slab: note for slab, note in notes.items() if "ratio" in note}:
        curves = {name: _rms(load(stored[f"slab_{name}"])[list(fitted)]) for name in _CURVES}
        suspect = [note for note in fitted.values() if note["cause"]]
        worst = max(suspect, key=lambda note: note["ratio"], default=None)
        found["fit"] = replace(
            found["fit"],
            ratio=float(_rms([note["ratio"] for note in fitted.values()])),
            cause=_placed(worst["cause"], worst, len(suspect) - 1) if worst else "",
            **curves,
        )
    return found


def _merged_findings(notes: list[Fields]) -> list[Finding]:
    """Return one finding for each fault: that of the first slab, which counts the others."""
    kinds: dict[tuple[str, bool], list[tuple[Fields, Finding]]] = {}
    for note in notes:
        for finding in (Finding(**each) for each in note["findings"]):
            kinds.setdefault((finding.fault, finding.mended), []).append((note, finding))
    merged = []
    for cases in kinds.values():
        first = cases[0][0]
        others = len({tuple(note["slices"]) for note, _ in cases}) - 1
        merged += [
            replace(finding, message=_placed(finding.message, first, others))
            for note, finding in cases
            if note is first
        ]
    return merged


def _placed(message: str, note: Fields, others: int) -> str:
    start, stop = note["slices"]
    more = f", and likewise in {others} more slab{'s' * (others > 1)}" if others else ""
    return f"{message} (slices {start}:{stop}{more})"


def _rms(values: Any) -> Any:
    return np.sqrt(np.mean(np.square(values), axis=0))
