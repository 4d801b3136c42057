"""What a reconstruction returns."""

from dataclasses import dataclass

from cil_mmgksof.analysis.grid import Grid, make_grid
from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.model.evidence import Choice
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.repair.misfit import Fit
from cil_mmgksof.scan.findings import Finding


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """Images, flow, and how they came about.

    Attributes
    ----------
    images : float32 array, shape (frames, *space)
        Attenuation, in the data's units a unit of length.
    flow : float32 array, shape (frames - 1, len(space), *space)
        Pixels a frame, components in array-axis order: what is at ``x`` in frame ``t`` is at
        ``x + flow[t, :, x]`` in the next.
    settings : Settings
        The settings that were given.
    converged : bool
        Whether the stopping test was met.
    stop_reason : str
        Why the iteration ended, in words.
    noise_norm : float
        The norm of the noise in all the data, as given or as estimated, in the data's units.
    history : dict of float64 arrays, shape (iterations,)
        ``"parameter"`` (λ), ``"residual"`` (‖Hu − b‖₂), ``"objective"`` and ``"change"`` (the
        step's length over the images' norm), after each iteration. Like `noise_norm`, the residual
        carries the measurements' weights, scaled to a mean of 1.
    pixel_size : float, or tuple of float
        The side of a pixel or voxel; if its sides differ, one for each axis of space.
    times : float64 array, shape (frames,), optional
        The time that each frame stands for. Without them, time counts frames.
    length_unit, time_unit : str, optional
        The units of `pixel_size` and `times`, where they are known.
    findings : tuple of Finding
        The faults of the instrument that were found.
    choice : Choice, optional
        The models that were tried, if any choice was made.
    fit : Fit, optional
        The residual against the noise.
    """

    images: Floats
    flow: Floats
    settings: Settings
    converged: bool
    stop_reason: str
    noise_norm: float
    history: dict[str, Doubles]
    pixel_size: float | tuple[float, ...] = 1.0
    times: Doubles | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    findings: tuple[Finding, ...] = ()
    choice: Choice | None = None
    fit: Fit | None = None

    @property
    def grid(self) -> Grid:
        """The `spacing` along each axis, the `times` and the units' names, for labels and sums."""
        return make_grid(
            self.images.shape,
            pixel_size=self.pixel_size,
            times=self.times,
            length_unit=self.length_unit,
            time_unit=self.time_unit,
        )
