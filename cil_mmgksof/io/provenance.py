"""What ties unfinished work to the scan and the settings that it began with."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from cil_mmgksof.model.settings import Settings
from cil_mmgksof.scan.record import Scan

from .loading import text
from .readers.layout import scan_arrays

# What version 1 of the scan layout stored, in its order.
_FIRST_KEYS = (
    *("sinogram", "image_shape", "angles", "pixel_size", "detector_pitch", "source_distance"),
    *("detector_distance", "axis_offset", "detector_tilt", "weights"),
    *("matrix_data", "matrix_indices", "matrix_indptr", "format", "format_version"),
)


def fingerprint(scan: Scan) -> str:
    """Return the digest by which checkpoints and stores of version 1 know their scan.

    It must never change, so it is blind to times, units and the lengths of a cone beam.
    """
    arrays = scan_arrays(scan) | {"axis_offset": float(scan.axis_offset), "format_version": 1}
    return _digest({name: arrays[name] for name in _FIRST_KEYS if name in arrays})


def full_fingerprint(scan: Scan) -> str:
    """Return a digest of all that a scan holds, but for the wording of its findings."""
    arrays = scan_arrays(scan)
    # The same scan has the same digest in every release.
    names = set(arrays) - {"software", "format_version", "findings"}
    return _digest({name: arrays[name] for name in sorted(names)})


def _digest(arrays: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, value in arrays.items():
        array = np.ascontiguousarray(value)
        digest.update(f"{name} {array.shape}".encode())
        digest.update(array.view(np.uint8).data)
    return digest.hexdigest()


def settings_text(settings: Settings) -> str:
    """Return the settings as JSON, without the number of threads, which never changes an answer."""
    return json.dumps(settings.to_dict() | {"threads": None})


def mismatch(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """Say how two headers differ in "settings" or, if that is wanted, "scan"."""
    if "scan" in wanted and text(stored["scan"]) != wanted["scan"]:
        return "a different scan"
    # A field that an earlier release lacked had no part in its work.
    old, new = json.loads(text(stored["settings"])), json.loads(wanted["settings"])
    changes = [f"{name} was {old[name]}" for name in old if old[name] != new.get(name)]
    return f"different settings ({', '.join(changes)})" if changes else None
