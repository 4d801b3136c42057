"""Whole reconstructions in one call."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from cil_mmgksof.model.pipeline import Pipeline
from cil_mmgksof.model.problem import Problem
from cil_mmgksof.model.reporting import warned_of_misfit
from cil_mmgksof.model.result import Result
from cil_mmgksof.model.run import Run
from cil_mmgksof.model.settings import Settings, checked_settings
from cil_mmgksof.scan.record import Scan
from cil_mmgksof.threads import own_the_cores


def reconstruct(
    scan: Scan,
    *,
    settings: Settings | None = None,
    initial: ArrayLike | None = None,
    flow: ArrayLike | None = None,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Reconstruct the frames of a scan and the flow between them.

    Parameters
    ----------
    scan : Scan
        The measurements and their geometry.
    settings : Settings, optional
        The defaults need no tuning.
    initial : array, shape (frames, *space), optional
        The first iterate, in the images' units.
    flow : array, shape (frames - 1, len(space), *space), optional
        A known flow in pixels a frame, which is then used as it is and not estimated.
    progress : bool
        Show a progress bar.
    callback : callable, optional
        Called with the `Result` so far after each iteration of the last solve, which follows the
        choice of a model. It may raise StopIteration.

    Returns
    -------
    Result
    """
    if not isinstance(scan, Scan):
        raise TypeError(f"scan must be a Scan, such as read(path) gives, not {type(scan).__name__}")
    pipeline = Pipeline(scan, settings, initial, flow)
    return _finish(pipeline.run, pipeline.result, progress, callback)


def solve(
    *,
    operator: Any,
    data: ArrayLike | list[ArrayLike],
    image_shape: tuple[int, ...],
    weights: ArrayLike | list[ArrayLike] | None = None,
    times: ArrayLike | list[ArrayLike] | None = None,
    settings: Settings | None = None,
    initial: ArrayLike | None = None,
    flow: ArrayLike | None = None,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Reconstruct as `reconstruct` does, with any linear operator in place of a scan's geometry.

    Parameters
    ----------
    operator : matrix, list of matrices, or linear operator
        H, from the images flattened in C order to the data: one sparse matrix, one matrix a frame
        (their row counts may differ), or anything with ``shape``, ``matvec`` and ``rmatvec``.
    data : array, or list of one array a frame
        b. The noise is estimated along the last axis, so let that be the detector's.
    image_shape : tuple of int
        (frames, *space), in two or three dimensions of space.
    weights : array or list of arrays, shaped like `data`, optional
        Inverse variances up to a factor, such as photon counts; zero leaves a measurement out.
    times : array of shape (frames, views), or list of one array a frame, optional
        When each view was taken, in any unit. A frame's data must then be ([rows,] views, bins).
        Each product costs three calls of the operator, for three moments of every frame.
    settings, initial, flow, progress, callback
        As for `reconstruct`.

    Returns
    -------
    Result
    """
    settings = checked_settings(settings)
    with own_the_cores(settings.threads):
        problem = Problem.of_operator(operator, data, tuple(image_shape), weights, times)
    run = Run(problem, settings, initial, flow)
    return _finish(run, run.result, progress, callback)


def _finish(
    run: Run,
    result: Callable[[], Result],
    progress: bool,
    callback: Callable[[Result], object] | None,
) -> Result:
    with tqdm(total=run.settings.max_iterations, disable=not progress) as bar:
        while not run.finished:
            run.step()
            bar.set_description(run.stage, refresh=False)
            bar.update(run.iteration - bar.n)
            try:
                if callback and run.iteration:
                    callback(result())
            except StopIteration:
                return result()
    return warned_of_misfit(result())
