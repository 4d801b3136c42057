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


def fingerprint(scan: Scan) -> str:
    """Return a digest of a scan's measurements, weights and geometry."""
    digest = hashlib.sha256()
    arrays = scan_arrays(scan)
    del arrays["software"]  # The same scan has the same digest in every version.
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
