"""Checkpoints: the solver's whole state, tied to the scan and the settings that it belongs to."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cil_mmgksof.model.settings import Settings
from cil_mmgksof.scan.record import Scan

from .atomic import replacing
from .loading import blaming, check_stamp, container, load_npz, save_npz, stamp
from .provenance import fingerprint, mismatch, settings_text

_VERSION = 1
_STATE = "state_"


class Checkpoint:
    """The file at `path`, which holds the progress of `settings` on `scan` and of nothing else."""

    def __init__(self, path: Path, *, scan: Scan, settings: Settings) -> None:
        self.path = path
        origin = {"scan": fingerprint(scan), "settings": settings_text(settings)}
        self._header = stamp("checkpoint", _VERSION) | origin

    def save(self, state: Mapping[str, np.ndarray]) -> None:
        """Replace the file; one that is killed on the way leaves the last checkpoint whole."""
        arrays = {_STATE + name: array for name, array in state.items()}
        with replacing(self.path) as partial:
            save_npz(partial, self._header | arrays)

    def load(self) -> dict[str, np.ndarray] | None:
        """Return the saved state, or None if there is no file yet."""
        if not self.path.exists():
            return None
        with blaming(self.path):
            stored = load_npz(self.path) if container(self.path) == "npz" else {}
            check_stamp(stored, "checkpoint", _VERSION)
            if fault := mismatch(stored, self._header):
                raise ValueError(f"the checkpoint is for {fault}; delete it or name another")
        names = [name for name in stored if name.startswith(_STATE)]
        return {name.removeprefix(_STATE): stored[name] for name in names}
