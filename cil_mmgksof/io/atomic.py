"""Writing that loses nothing: paths are checked first, and a file appears whole or not at all."""

import errno
import os
import tempfile
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(
    path: PathLike, *, suffixes: Collection[str] = (), inputs: Iterable[PathLike | None] = ()
) -> None:
    """Raise unless `path` can be written, has one of `suffixes` and is none of `inputs`."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file to write")
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot tell what to write to {path}: end it in {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    for source in (Path(source) for source in inputs if source is not None):
        if _same(path, source):
            raise ValueError(f"writing {path} would overwrite {source}; choose another name")
        if source.is_dir() and _same(path.parent, source) and path.suffix.lower()[:4] == ".tif":
            raise ValueError(f"{path} would join the projections in {source}; write it elsewhere")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from error


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `path` if the block succeeds.

    An error in writing it, such as a full disk's, names `path` and the cause.
    """
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:12]}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        cause = error if error.errno else _growth_error(partial)
        if cause and (cause.errno in _NO_ROOM or str(cause.filename) == str(partial)):
            raise OSError(cause.errno, cause.strerror, os.fspath(path)) from error
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def _growth_error(path: Path) -> OSError | None:
    """Return what stops a file from growing: NumPy reports a short write without its cause."""
    try:
        if path.exists():
            with path.open("ab") as file:
                file.write(bytes(1 << 16))
    except OSError as error:
        return error
    return None
