"""Checkpoints: the solver's whole state, tied to the scan and the settings that it belongs to."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cil_mmgksof.model.settings import Settings
from cil_mmgksof.scan.record import Scan

from .atomic import replacing
from .containers import blaming, check_stamp, container, load_npz, save_npz, stamp, text
from .layout import scan_arrays

_VERSION = 1
_STATE = "state_"


class Checkpoint:
    """The file at `path`, which holds the progress of `settings` on `scan` and of nothing else."""

    def __init__(self, path: Path, *, scan: Scan, settings: Settings) -> None:
        self.path = path
        self._scan = _fingerprint(scan)
        # The number of threads never changes an answer.
        self._settings = json.dumps(settings.to_dict() | {"threads": None})

    def save(self, state: Mapping[str, np.ndarray]) -> None:
        """Replace the file; one that is killed on the way leaves the last checkpoint whole."""
        header = stamp("checkpoint", _VERSION) | {"scan": self._scan, "settings": self._settings}
        with replacing(self.path) as partial:
            save_npz(partial, header | {_STATE + name: array for name, array in state.items()})

    def load(self) -> dict[str, np.ndarray] | None:
        """Return the saved state, or None if there is no file yet."""
        if not self.path.exists():
            return None
        with blaming(self.path):
            stored = load_npz(self.path) if container(self.path) == "npz" else {}
            check_stamp(stored, "checkpoint", _VERSION)
            if mismatch := self._mismatch(stored):
                raise ValueError(f"the checkpoint is for {mismatch}; delete it or name another")
        names = [name for name in stored if name.startswith(_STATE)]
        return {name.removeprefix(_STATE): stored[name] for name in names}

    def _mismatch(self, stored: Mapping[str, np.ndarray]) -> str | None:
        if text(stored["software"]) != stamp("checkpoint", _VERSION)["software"]:
            return f"another version ({text(stored['software'])})"
        if text(stored["scan"]) != self._scan:
            return "a different scan"
        old, new = json.loads(text(stored["settings"])), json.loads(self._settings)
        changes = [f"{name} was {old.get(name)}" for name in new if old.get(name) != new[name]]
        return f"different settings ({', '.join(changes)})" if changes else None


def _fingerprint(scan: Scan) -> str:
    digest = hashlib.sha256()
    for name, value in scan_arrays(scan).items():
        array = np.ascontiguousarray(value)
        digest.update(f"{name} {array.shape}".encode())
        digest.update(array.view(np.uint8).data)
    return digest.hexdigest()
