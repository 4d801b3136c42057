"""Writing a result that took long to make: if its place fails, another is tried."""

import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from .messages import cause_of

if TYPE_CHECKING:
    from cil_mmgksof.result import Result

# The temporary folder comes last, since a batch system empties it when the job ends.
_REFUGES: list[Callable[[], Path | str]] = [Path.cwd, Path.home, tempfile.gettempdir]


def save_result(path: Path, result: "Result", *, overwrite: bool) -> None:
    """Write `result`, or raise an `OSError` that gives the cause and says where it went instead."""
    from cil_mmgksof.io import write
    from cil_mmgksof.io.storage.overwriting import check_replaceable

    try:
        if not overwrite:
            check_replaceable(path)  # Again, for the file may have come during the run.
        write(path, result, overwrite=True)
    except (OSError, ValueError, MemoryError) as error:
        refuge = _rescue(path.stem, result)
        fate = f"is in {refuge} instead" if refuge else "could not be saved anywhere else either"
        raise OSError(f"{cause_of(error)}; the result {fate}") from error


def _rescue(stem: str, result: "Result") -> Path | None:
    from cil_mmgksof.io import write

    for folder in _REFUGES:
        with suppress(OSError, RuntimeError, MemoryError):
            path = Path(folder(), f"{stem[:40]}-rescued-{uuid.uuid4().hex[:6]}.npz")
            write(path, result)
            return path
    return None
