"""What the command says when something is amiss: one line each, and no traceback."""

import argparse
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

# As a shell reports a process that a signal ended.
SIGNAL_STATUS = 128


class Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, and which takes no abbreviations.

    An abbreviation that works today would break when an option is added.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        """Exit with status 2."""
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def say(kind: str, message: object) -> None:
    """Write one line to standard error, clear of any progress bar."""
    from tqdm import tqdm

    tqdm.write(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


def run_plainly(task: Callable[[], int | None]) -> int:
    """Run `task` and return an exit status, with its warnings and its refusal as one line each."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            return task() or 0
        except (ValueError, OSError, MemoryError, ModuleNotFoundError) as error:
            say("error", _cause(error))
            return 1
        except KeyboardInterrupt:
            say("error", "interrupted")
            return SIGNAL_STATUS + signal.SIGINT


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__
