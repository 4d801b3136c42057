"""A scan's way through the stages: repair, choose, solve, measure."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cil_mmgksof.checks import as_floats
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.model.problem import Problem
from cil_mmgksof.model.result import Result
from cil_mmgksof.model.run import Run
from cil_mmgksof.model.settings import Settings, checked_settings
from cil_mmgksof.repair.stage import repair_scan
from cil_mmgksof.scan.record import Scan
from cil_mmgksof.threads import own_the_cores


class Pipeline:
    """A scan that has been repaired, and its reconstruction in progress.

    Attributes
    ----------
    scan : Scan
        As repaired. Its image may be larger than the one that was asked for.
    run : Run
        Call its ``step`` until it has ``finished``.
    """

    def __init__(
        self,
        scan: Scan,
        settings: Settings | None = None,
        initial: ArrayLike | None = None,
        flow: ArrayLike | None = None,
    ) -> None:
        settings = checked_settings(settings)
        with own_the_cores(settings.threads):
            self.scan = repair_scan(scan, repairs=settings.repairs)
            problem = Problem.of_scan(self.scan)
        self._asked = space = scan.image_shape
        self._margins = np.subtract(self.scan.image_shape, space) // 2
        if initial is not None:
            initial = self._pad(as_floats("initial", initial, (scan.frames, *space)))
        if flow is not None:
            flow = self._pad(as_floats("flow", flow, (scan.frames - 1, len(space), *space)))
        self.run = Run(problem, settings, initial, flow, screened="spots" in settings.repairs)

    def result(self) -> Result:
        """Return the present iterate on the grid that was asked for, with the scan's units."""
        result, scan = self.run.result(), self.scan
        return replace(
            result,
            images=self._crop(result.images),
            flow=self._crop(result.flow),
            pixel_size=scan.pixel_size,
            length_unit=scan.length_unit,
            times=scan.frame_times,
            time_unit=scan.time_unit,
            findings=scan.findings,
        )

    def _pad(self, array: Floats) -> Floats:
        leading = [(0, 0)] * (array.ndim - len(self._asked))
        return np.pad(array, leading + [(each, each) for each in self._margins], "edge")

    def _crop(self, array: Floats) -> Floats:
        pairs = zip(self._margins, self._asked, strict=True)
        window = [slice(None)] * (array.ndim - len(self._asked))
        window += [slice(at, at + side) for at, side in pairs]
        return np.ascontiguousarray(array[tuple(window)])
