"""What a reconstruction returns."""

from dataclasses import dataclass

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.model.settings import Settings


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
    """

    images: Floats
    flow: Floats
    settings: Settings
    converged: bool
    stop_reason: str
    noise_norm: float
    history: dict[str, Doubles]
