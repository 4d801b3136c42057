"""The driver: it surveys the scan, fixes the weights on a pilot, and alone writes the store."""

import json
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
from tqdm.auto import tqdm

from cil_mmgksof.checks import check_count
from cil_mmgksof.io import store
from cil_mmgksof.io.atomic import PathLike, check_output
from cil_mmgksof.io.loading import Fields, text
from cil_mmgksof.io.provenance import settings_text
from cil_mmgksof.io.results import history_fields
from cil_mmgksof.memory import available_bytes
from cil_mmgksof.model.cost import peak_bytes
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.scan.record import Scan
from cil_mmgksof.threads import thread_count

from .parts import Part, Volume, cut
from .pools import Pool, dask_pool, local_pool
from .survey import Survey, summarise
from .tasks import run_pilot, solve_part

_MARGIN = 4


def reconstruct_slabs(
    source: PathLike,
    output: PathLike,
    *,
    slab: int,
    margin: int | None = None,
    settings: Settings | None = None,
    reading: Mapping[str, Any] | None = None,
    prepare: Callable[[Scan], Scan] | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> None:
    """Reconstruct a parallel-beam volume a few slices at a time, from one file into another.

    λ, the noise level and the image scale are chosen once, on a typical slab. A second call skips
    the slabs that are finished. In a script, call it under ``if __name__ == "__main__":``.

    Parameters
    ----------
    source : path
        A scan in HDF5, NeXus or .npy. Each task reads only its own slices.
    output : path
        The store, ending in .h5 or .hdf5; `read_result` opens it. It holds images of shape
        (frames, slices, rows, columns) and flow of shape (frames - 1, 3, slices, rows, columns).
    slab : int
        The slices that each task contributes. With 1, each slice is a 2D problem.
    margin : int, optional
        The slices that a task also solves for on each side, and discards. It should exceed the
        motion across slices in a frame. By default 4, and always 0 if `slab` is 1.
    settings : Settings, optional
        A `parameter` or `noise_norm` is that of the whole scan. `threads` is for each task; by
        default local workers share out the cores, and a Dask task takes one.
    reading : mapping, optional
        Options for `read`, such as ``{"flat": "flats.tif", "slices": range(100, 900)}``.
    prepare : callable, optional
        Maps each part's `Scan` to the one to reconstruct: ``partial(cut_frames, views=20)``, say.
    workers : int, optional
        The number of local processes. By default one a core, as far as memory allows.
    client : dask.distributed.Client or str, optional
        A cluster, or its scheduler's address, to use instead. Its workers must see `source` under
        the same path; they never touch `output`.
    progress : bool
        Show a progress bar.

    Raises
    ------
    ValueError
        If `output` exists and is not a store of this scan and these settings.

    Warns
    -----
    UserWarning
        Naming the slices that did not converge.
    """
    settings, output = settings or Settings(), Path(output)
    margin = _checked_margin(slab, margin)
    if workers is not None:
        check_count("workers", workers, at_least=1)
        if client is not None:
            raise ValueError("workers counts local processes, so it cannot go with a cluster")
    volume = Volume(source, reading or {}, prepare)
    check_output(output, suffixes=(".h5", ".hdf5"), inputs=volume.paths)
    header: Fields = {"slab": slab, "margin": margin, "settings": settings_text(settings)}
    store.check_resumable(output, header)

    parts = cut(len(volume.slices), slab=slab, margin=margin)
    # Reading one part here reports a bad option, and any warning, before a worker starts.
    sample = volume.read(parts[len(parts) // 2])
    shape = (sample.frames, len(volume.slices), *sample.image_shape[-2:])
    if sample.frames == 1:
        warnings.warn(
            "the scan is one frame; a continuous scan must be cut into many", stacklevel=2
        )
    if not output.exists():
        store.require_disk(output, shape)
    if client is None:
        workers = min(workers or _count_workers(sample, settings), len(parts))
        place, threads = local_pool(workers), max(thread_count() // workers, 1)
    else:
        place, threads = dask_pool(client), 1
    settings = replace(settings, threads=settings.threads or threads)

    interval = 0.1 if sys.stderr.isatty() else 10  # A log keeps every redrawing.
    with (
        place as pool,
        tqdm(
            desc="survey", total=len(parts), unit="slab", mininterval=interval, disable=not progress
        ) as bar,
    ):
        survey = _survey(pool, volume, parts, bar)
        header |= {"scan": survey.digest, "pixel_size": sample.pixel_size}
        store.check_resumable(output, header)
        if not output.exists():
            _begin(bar, "pilot", total=1)
            store.create(output, shape, header | _choose(pool, volume, survey, settings))
        with h5py.File(output, "r+", libver="earliest") as file:
            fixed = replace(settings, **json.loads(text(file["choices"][()])))
            finished = file["finished"][()]
            tasks = {
                part: partial(solve_part, volume, part, survey.to_part(fixed, part))
                for part in parts
                if not finished[part.kept].all()
            }
            _begin(bar, "slabs", total=len(parts), done=len(parts) - len(tasks))
            for part, piece in pool.run(tasks):
                store.fill(file, part.kept, **piece._asdict())
                bar.update()
            if not file["converged"][()].all():
                warnings.warn(store.outcome(file), stacklevel=2)


def _checked_margin(slab: int, margin: int | None) -> int:
    check_count("slab", slab, at_least=1)
    if margin is None:
        return 0 if slab == 1 else _MARGIN
    check_count("margin", margin, at_least=0)
    if slab == 1 and margin:
        raise ValueError("a slab of 1 is a 2D problem, which has no margin")
    return margin


def _count_workers(part: Scan, settings: Settings) -> int:
    fitting = available_bytes() // peak_bytes((part.frames, *part.image_shape), settings)
    return max(min(thread_count() // (settings.threads or 1), fitting), 1)


def _begin(bar: tqdm, stage: str, *, total: int, done: int = 0) -> None:
    bar.set_description(stage, refresh=False)
    bar.reset(total)
    bar.n = bar.last_print_n = bar.initial = done  # Unlike update, this leaves the rate alone.
    bar.refresh()


def _survey(pool: Pool, volume: Volume, parts: list[Part], bar: tqdm) -> Survey:
    summaries = {}
    for part, summary in pool.run({part: partial(summarise, volume, part) for part in parts}):
        summaries[part] = summary
        bar.update()
    return Survey(summaries)


def _choose(pool: Pool, volume: Volume, survey: Survey, settings: Settings) -> Fields:
    """Run the pilot, and return what the store keeps of it."""
    part = survey.pilot
    task = partial(run_pilot, volume, part, survey.to_part(settings, part))
    [(_, (fixed, history))] = pool.run({part: task})
    given, chosen = settings.to_dict(), survey.to_whole(fixed, part).to_dict()
    return history_fields(history) | {
        "choices": json.dumps(
            {name: chosen[name] for name in given if chosen[name] != given[name]}
        ),
        "noise_norm": chosen["noise_norm"] or 0.0,
        "pilot": [part.solved.start, part.solved.stop],
    }
