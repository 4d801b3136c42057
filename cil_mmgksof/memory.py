"""How much memory is free, and the refusal of work that cannot fit in it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

# Containers and batch jobs are limited by their control groups, which psutil does not see.
_PROCESS = Path("/proc/self")
# For each kind of mount: a group's limit, its usage, and the prefix in memory.stat of the counts
# that include its children.
_GROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available_bytes() -> int:
    """Return the bytes that this process can still allocate."""
    available = psutil.virtual_memory().available
    for group, kind in _control_groups():
        limit, usage, prefix = _GROUP_FILES[kind]
        with suppress(OSError, ValueError):  # The group has no limit, or one of "max".
            room = int((group / limit).read_text())
            available = min(available, room - _held_bytes(group, usage, prefix))
    return max(available, 0)


def require_memory(size: float, *, purpose: str, remedy: str) -> None:
    """Raise a MemoryError that names `purpose` and `remedy` unless `size` bytes are free."""
    available = available_bytes()
    if size > available:
        raise MemoryError(
            f"{purpose} needs {size / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB is free; {remedy}"
        )


def _control_groups() -> Iterator[tuple[Path, str]]:
    """Yield the folders of this process's groups and of all above them, with their kind."""
    places = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, place = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            places["cgroup" if controllers else "cgroup2"] = PurePosixPath(place)
    for line in _lines(_PROCESS / "mountinfo"):
        _, _, _, root, mount, *_, kind, _, options = line.split(" ")
        if kind in places and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container may see only its own part of the tree, mounted as if it were the whole.
            inside = places[kind].is_relative_to(root)
            steps = places[kind].relative_to(root).parts if inside else ()
            for depth in range(len(steps) + 1):
                yield Path(mount, *steps[:depth]), kind


def _held_bytes(group: Path, usage: str, prefix: str) -> int:
    """Return what all of a group's processes use, less the cached files that it can give up."""
    try:
        counts = dict(line.split() for line in _lines(group / "memory.stat"))
        cached = sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
        return max(int((group / usage).read_text()) - cached, 0)
    except (OSError, ValueError):
        return int(psutil.Process().memory_info().rss)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").split("\n")[:-1]
    except OSError:
        return []
