"""What would end a run before its work is saved: signals, and the loss of its terminal."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from types import FrameType
from typing import Any, TextIO

_URGENT = (signal.SIGINT, signal.SIGTERM)
# A closed terminal, and the warnings of batch systems. These may come several times for one cause.
_NOTICES = [
    getattr(signal, name)
    for name in ("SIGHUP", "SIGBREAK", "SIGUSR1", "SIGUSR2", "SIGXCPU")
    if hasattr(signal, name)
]


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Yield a list that receives the signals to stop. A second SIGINT or SIGTERM stops at once."""
    received: list[int] = []

    def note(number: int) -> None:
        if number in _URGENT and any(earlier in _URGENT for earlier in received):
            raise KeyboardInterrupt
        received.append(number)

    with _handling(note):
        yield received


@contextmanager
def signals_as_ctrl_c() -> Iterator[None]:
    """Let the first signal to stop raise ``KeyboardInterrupt(number)``, so that code cleans up."""
    received: list[int] = []

    def interrupt(number: int) -> None:
        received.append(number)
        if len(received) == 1 or number in _URGENT:
            raise KeyboardInterrupt(number)

    with _handling(interrupt):
        yield


@contextmanager
def _handling(action: Callable[[int], None]) -> Iterator[None]:
    def handler(number: int, _: FrameType | None) -> None:
        action(number)

    numbers = []
    if threading.current_thread() is threading.main_thread():  # No other may handle signals.
        # Under nohup, SIGHUP is ignored and must stay so.
        numbers = [*_URGENT, *(n for n in _NOTICES if signal.getsignal(n) == signal.SIG_DFL)]
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextmanager
def outliving_the_terminal() -> Iterator[None]:
    """Drop messages that cannot be written, to a closed terminal or pipe or to a full log."""
    output: Any = _Expendable(sys.stdout)
    errors: Any = _Expendable(sys.stderr)
    with redirect_stdout(output), redirect_stderr(errors):
        yield


class _Expendable:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._muting_on_failure():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._muting_on_failure():
            self._stream.flush()

    @contextmanager
    def _muting_on_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            # Python flushes the stream again at exit, and would fail there.
            with suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())
