"""Which existing files an output may replace."""

from pathlib import Path

from cil_mmgksof.io.atomic import PathLike
from cil_mmgksof.io.hdf5_reading import open_hdf5
from cil_mmgksof.io.loading import blaming, container, text
from cil_mmgksof.io.readers import nexus
from cil_mmgksof.io.storage import store
from cil_mmgksof.io.storage.results import stored_kind

_NAMES = {
    "scan": "a scan",
    "checkpoint": "a checkpoint",
    "flow": "the flow of a result",
    store.KIND: "a store of slabs",
    "unfinished": "an unfinished store of slabs",
}


def check_replaceable(path: PathLike) -> None:
    """Refuse to let a command replace a file, unless it is a result that `write` stored."""
    kind = _content(Path(path))
    if kind not in (None, "result"):
        what = f"holds {_NAMES[kind]}" if kind in _NAMES else "is not a result of cil-mmgksof"
        raise FileExistsError(f"{path} exists and {what}; name another file, or add --overwrite")


def check_no_data_lost(path: PathLike, *, writing: str) -> None:
    """Refuse to let a program replace what may be measurements by a "result" or a "scan".

    A scan of this package's may take the place of another, as when a script is run again.
    """
    kind = _content(Path(path))
    if kind not in (None, "result", "flow", store.KIND, "images", "other", writing):
        what = _NAMES.get(kind or "", "data that cil-mmgksof did not write")
        raise FileExistsError(f"{path} holds {what}; name another file, or pass overwrite=True")


def _content(path: Path) -> str | None:
    """Return the kind of one of our files, CIL's "images", unknown "arrays", "other" or None."""
    if not path.is_file() or not path.stat().st_size:
        return None
    try:
        with blaming(path):
            return _identify(path)
    except (ValueError, OSError, MemoryError):
        return "arrays"  # A file that is damaged or locked may still be somebody's only copy.


def _identify(path: Path) -> str:
    form = container(path)
    if form is None:
        return "other"
    if kind := stored_kind(path):
        unfinished = kind == store.KIND and not store.describe(path)["finished"].all()
        return "unfinished" if unfinished else kind
    if form == "hdf5":
        with open_hdf5(path) as file:
            if text(file[nexus.DATA].attrs["data_type"]) == "ImageData":
                return "images"
    return "arrays"
