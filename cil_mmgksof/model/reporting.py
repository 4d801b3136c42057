"""What a result says of itself: why it ended, what was chosen, and how well it fits."""

import warnings
from dataclasses import replace

import numpy as np

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.model.alternation import Reconstructor
from cil_mmgksof.model.choice import GRADUAL, MODEL_NAMES, SMOOTH
from cil_mmgksof.model.estimate import Estimate
from cil_mmgksof.model.evidence import Candidate, Choice
from cil_mmgksof.model.open_fields import settled
from cil_mmgksof.model.problem import Problem
from cil_mmgksof.model.result import Result
from cil_mmgksof.model.settings import CHOSEN, SHORT_RUN, Settings
from cil_mmgksof.motion.pyramid import midway_flow
from cil_mmgksof.motion.resample import resize
from cil_mmgksof.motion.warp import meet
from cil_mmgksof.repair.misfit import Fit, assess_fit

_UNEXPLAINED_CHANGE = 0.3  # a flow that leaves more of the change's square is no motion


def describe_ending(solver: Reconstructor) -> str:
    """Return the reason for stopping here, in words."""
    reason = solver.history.describe(solver.converged, solver.settings.tolerance)
    if not solver.sharp:
        reason += "; the smoothing was still shrinking"
    if solver.awaits_flow:
        reason += "; the run was too short to estimate any flow, so the flow is zero"
    return reason


def describe_choice(settings: Settings, candidates: tuple[Candidate, ...]) -> Choice | None:
    """Return the record of a choice that ended with these `settings`, if one was made."""
    if len(candidates) < 2:
        return None
    settings = settled(settings)
    chosen = {name: value for name in CHOSEN if (value := getattr(settings, name)) is not None}
    model = str(settings.motion_model)
    words = [MODEL_NAMES[model], f"{'' if settings.isotropic else 'an'}isotropic TV"]
    for name, label in (("strength", "lambda"), ("motion_strength", "motion weight")):
        if chosen.get(name, 1) != 1:
            words.append(f"{label} x {chosen[name]:.2g}")
    words += [each.name for each in candidates if each.kept and each.name in (GRADUAL, SMOOTH)][-1:]
    words += ["a grid twice as fine"] * (settings.oversampling == 2)
    summary = ", ".join(words) + _worth_of_motion(model, candidates)
    return Choice(candidates=candidates, chosen=chosen, summary=summary)


def _worth_of_motion(model: str, candidates: tuple[Candidate, ...]) -> str:
    errors = {each.name: each.error for each in candidates}
    resting = [errors[MODEL_NAMES[n]] for n in ("still", "none") if MODEL_NAMES[n] in errors]
    if not resting or len(resting) == len(errors.keys() & MODEL_NAMES.values()):
        return ""
    if model in ("still", "none"):
        return "; motion did not help to predict the left-out views"
    gain = 1 - errors[MODEL_NAMES[model]] / min(resting)
    if gain < 0.005:  # It won on the finer grid, or on a tie.
        return "; motion helped little to predict the left-out views"
    return f"; motion helped: it predicts the left-out views with {100 * gain:.0f} % less error"


def with_passive_flow(estimate: Estimate) -> Estimate:
    """Return images that were made without flow, with their flow if that explains their change.

    Things may plainly move though the images gain nothing by knowing it.
    """
    if len(estimate.images) == 1:
        return estimate
    flow = midway_flow(estimate.images)
    images = resize(estimate.images, flow.shape[2:])
    left, whole = np.subtract(*meet(images, flow)), np.diff(images, axis=0)
    moves = (
        np.square(left, dtype=float).sum()
        < _UNEXPLAINED_CHANGE * np.square(whole, dtype=float).sum()
    )
    return replace(estimate, midway_flow=flow if moves else None)


def warned_of_misfit(result: Result) -> Result:
    """Return a finished `result`, after a warning if its model does not fit the data."""
    # A short run has not had the time to fit; a bad geometry may keep a long one from converging.
    long = len(result.history["residual"]) >= SHORT_RUN
    if (result.converged or long) and result.fit and result.fit.cause:
        warnings.warn(result.fit.cause, stacklevel=4)
    return result


def assess(problem: Problem, residual: Floats) -> Fit:
    """Measure the `residual`, shape (lines, bins), against the noise."""
    views, measured = problem.views, problem.measured
    return assess_fit(
        residual=views.by_view(residual),
        data=views.by_view(measured.data),
        weights=views.by_view(measured.weights),
        views=tuple(np.bincount(views.frames).tolist()),
    )
