"""The default choice of λ."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from cil_mmgksof.krylov.rules import GCV, DiscrepancyPrinciple, ParameterRule
from cil_mmgksof.krylov.solver import Solver
from cil_mmgksof.model.adaptive import ITERATIONS_AT_REST
from cil_mmgksof.model.measurements import Measurements
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.scan.noise import roughness

# A residual is never believed to be smaller than this share of the noise in the sinogram, nor its
# rough part smaller than this share of the whole: the model's error may be smooth.
_LEAST_OF_NOISE, _LEAST_OF_RESIDUAL = 0.3, 0.7
SHADOW = 4.0  # noise levels; a ray above this has met the object


def fixed_rule(settings: Settings, noise_norm: float) -> float | ParameterRule | None:
    """Return the number or rule that sets λ, or None if `matched_parameter` is to."""
    if settings.parameter is not None or settings.regulariser == "adaptive":
        return settings.parameter
    if settings.noise_norm is None and settings.basis_size is None:
        return GCV(projected=True)
    return DiscrepancyPrinciple(noise_norm=noise_norm)


def matched_parameter(
    solver: Solver, measured: Measurements, settings: Settings, scale: float
) -> float:
    """Return the λ at which the regulariser pulls on a pixel as hard as the noise does.

    Noise of deviation σ pulls with about ``σ‖h‖``, where ``h`` is the pixel's column of H. Here σ
    is read from the residual, so it includes whatever the model cannot explain.
    """
    p, q, smoothing = settings.p, settings.q, solver.misfit.smoothing

    def pull(residual: np.ndarray) -> np.ndarray:
        return p / 2 * residual * (residual**2 + smoothing**2) ** (p / 2 - 1)

    noise = _LEAST_OF_NOISE * measured.noise
    if settings.noise_norm:
        noise = settings.noise_norm / measured.count**0.5
    levels = [float(pull(np.array(noise)))]
    pulls = pull(solver.residual.reshape(measured.data.shape).astype(float))
    if solver.iteration:
        # Rays through air alone have no discretisation error, and would dilute that of the others.
        shadow = maximum_filter1d(abs(measured.data), 9) > SHADOW * measured.noise
        levels.append(roughness(pulls, measured.weights * shadow))
    if solver.iteration >= ITERATIONS_AT_REST:
        square = np.sum(measured.weights * pulls**2) / measured.count
        levels.append(_LEAST_OF_RESIDUAL * square**0.5)
    return max(levels) * measured.operator.mean_square**0.5 * scale ** (1 - q) / q
