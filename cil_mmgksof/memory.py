"""How much memory is free, and the refusal of work that cannot fit in it."""

from pathlib import Path

import psutil

# Containers and batch jobs are limited by their control group, which psutil does not see.
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Return the bytes that this process can still allocate."""
    available = psutil.virtual_memory().available
    for path in _GROUP_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return max(available, 0)


def require_memory(size: float, *, purpose: str, remedy: str) -> None:
    """Raise a MemoryError that names `purpose` and `remedy` unless `size` bytes are free."""
    available = available_bytes()
    if size > available:
        raise MemoryError(
            f"{purpose} needs {size / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB is free; {remedy}"
        )
