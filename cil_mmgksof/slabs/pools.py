"""Where tasks run: local processes or a Dask cluster, behind the little that they share."""

import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")

# Set in a local worker whose driver no longer wants its results.
abandoned = threading.Event()

# How often to look whether a cluster has grown.
_POLL_SECONDS = 5


@dataclass(frozen=True)
class Pool:
    """A way to start a task and get its future, and the number of tasks that can run now."""

    submit: Callable[[Callable[[], Any]], Any]
    slots: Callable[[], int]

    def run(self, tasks: Mapping[Key, Callable[[], Value]]) -> Iterator[tuple[Key, Value]]:
        """Yield each key with its task's result as they finish.

        Only one task more is submitted than can run, so results cannot pile up behind a slow disk.
        """
        waiting = list(reversed(list(tasks)))
        running: dict[Any, Key] = {}
        done: SimpleQueue[Any] = SimpleQueue()
        try:
            while waiting or running:
                for _ in range(min(self.slots() + 1 - len(running), len(waiting))):
                    future = self.submit(tasks[waiting[-1]])
                    running[future] = waiting.pop()
                    future.add_done_callback(done.put)
                try:
                    future = done.get(timeout=_POLL_SECONDS)
                except Empty:
                    continue
                key = running.pop(future)
                yield key, _result(future, key)
        finally:
            for future in running:
                future.cancel()


def _result(future: Any, key: object) -> Any:
    try:
        return future.result()
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from error
    except MemoryError as error:
        raise MemoryError(f"{key} need a thinner slab or fewer workers: {error}") from error


@contextmanager
def local_pool(workers: int) -> Iterator[Pool]:
    """Yield a pool of new processes, which do not outlive the block or the driver."""
    # A fork would inherit the open store, and its lock.
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    executor = ProcessPoolExecutor(workers, context, _start_worker, (lifeline,))

    def submit(task: Callable[[], Any]) -> Any:
        try:
            pickle.dumps(task)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ValueError(
                f"functions for the workers must be defined at the top of a module ({error})"
            ) from error
        return executor.submit(task)

    try:
        yield Pool(submit, lambda: workers)
    except BrokenProcessPool as error:
        raise ChildProcessError(
            "a worker died, perhaps for want of memory, or because the calling script lacks "
            "`if __name__ == '__main__':`; finished slabs are kept"
        ) from error
    finally:
        held.close()
        executor.shutdown(cancel_futures=True)
        lifeline.close()


def _start_worker(lifeline: Connection) -> None:
    def watch() -> None:
        with suppress(EOFError):
            lifeline.recv()
        # To exit at once might cut a result short, and the driver would wait for the rest.
        abandoned.set()
        if driver := multiprocessing.parent_process():
            driver.join()
        os._exit(1)

    # The driver answers Ctrl-C, and gives the reader's warnings once rather than once a part.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore", UserWarning)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def dask_pool(client: Any) -> Iterator[Pool]:
    """Yield a pool on a client, which is left open, or on a scheduler's address."""
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise ModuleNotFoundError(
            "a cluster needs dask.distributed: pip install 'cil-mmgksof[dask]'"
        ) from error
    if not isinstance(client, Client | str) or not client:
        raise ValueError(f"client must be a dask.distributed.Client or an address, not {client!r}")
    own = isinstance(client, str)
    connection: Any = Client(client, set_as_default=False) if own else nullcontext(client)
    with connection as connected:
        # A pure task could be answered from the cluster's memory, though its file has changed.
        submit = partial(connected.submit, pure=False)
        try:
            yield Pool(submit, lambda: sum(connected.nthreads().values()))
        except KilledWorker as error:
            raise ChildProcessError(
                "one slab ended every worker that tried it, perhaps for want of memory; "
                "finished slabs are kept"
            ) from error
        except CancelledError as error:
            raise ConnectionError(
                f"the cluster dropped a task ({error}); finished slabs are kept"
            ) from error
