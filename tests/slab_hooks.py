"""What the tests of slabs share. Workers import it, for the flow and the hooks for `prepare`."""

import os
import time
from itertools import count
from pathlib import Path

import numpy as np

LOOPBACK = {
    "protocol": "tcp",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


# For a cluster inside this process: what a task runs from here is not copied on the way.
TASKS = {}


def run_task(name):
    return TASKS[name]()


def cheap_flow(images):
    """A flow that costs nothing, yet depends on the images and differs by component."""
    return np.stack([np.diff(images, axis=0) / n for n in range(4, 3 + images.ndim)], axis=1)


def count_read(folder):
    """Return how many reads, in any process, came before this one."""
    for number in count():
        try:
            Path(folder, f"read{number}").touch(exist_ok=False)
        except FileExistsError:
            continue
        return number


def stall(scan, *, folder, at):
    """Hold up one read, and name its process in the file "stalled"."""
    if count_read(folder) == at:
        Path(folder, "pid").write_text(str(os.getpid()))
        Path(folder, "pid").rename(Path(folder, "stalled"))
        time.sleep(120)
    return scan


def die(scan, *, folder, at):
    if count_read(folder) == at:
        os._exit(1)
    return scan


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
