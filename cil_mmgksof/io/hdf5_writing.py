"""HDF5 files whose disk may fill up.

The library does not survive a write that fails: it cannot close the file, complains of every object
in it, and crashes at exit. So it writes through a Python file that keeps the failure from it.
"""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import h5py


class _Shield(io.FileIO):
    """A file that notes its first failure in place of raising it, and is left alone from then."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        while len(rest) and not self.failure:
            with self._noting_failure():
                rest = rest[super().write(rest) :]
        return size

    def readinto(self, buffer: Any) -> int:
        rest = memoryview(buffer).cast("B")
        size = len(rest)
        while count := super().readinto(rest):
            rest = rest[count:]
        rest[:] = bytes(len(rest))  # HDF5 expects zeros beyond the end.
        return size

    def truncate(self, size: int | None = None) -> int:
        if not self.failure:
            with self._noting_failure():
                super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self.failure:
            raise OSError(self.failure.errno, self.failure.strerror, str(self.name))

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error


class WritableFile(h5py.File):
    """What `writing_hdf5` yields."""

    def __init__(self, shield: _Shield, mode: str) -> None:
        # Later layouts mark a file as open, and will not reopen one whose writer was killed.
        super().__init__(shield, mode, libver="earliest")
        self._shield = shield

    def check(self) -> None:
        """Raise the `OSError` of any write that has failed so far."""
        self._shield.check()

    def sync(self) -> None:
        """Put all that was written on the disk, or raise an `OSError`."""
        self.flush()
        self.check()
        os.fsync(self._shield.fileno())


@contextmanager
def writing_hdf5(path: Path, mode: Literal["w", "r+"] = "w") -> Iterator[WritableFile]:
    """Yield an HDF5 file to write. A full disk is one `OSError`, raised when the block ends."""
    with _Shield(path, "w+" if mode == "w" else "r+") as shield:
        if mode == "r+":
            _lock(shield)
        try:
            with WritableFile(shield, mode) as file:
                yield file
        finally:
            shield.check()


def _lock(file: io.FileIO) -> None:
    """Take the lock that HDF5 itself would, where the file system has locks."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise OSError(f"{file.name} is locked: another process is using it") from error
