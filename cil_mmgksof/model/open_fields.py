"""Which fields of `Settings` are left to choose, and what they mean if no choice is made."""

from dataclasses import replace
from typing import Any

from cil_mmgksof.model.settings import Settings

STIFFNESS_IN_SPACE, STIFFNESS_IN_TIME = 30.0, 1e4  # where their choice starts


def open_choices(settings: Settings) -> set[str]:
    """Return the names of the fields that are to be chosen from the data."""
    names = set() if settings.quick else set(_usual_model(settings))
    if "strength" in names and settings.smoothing is None:  # A λ that is given goes with its ε.
        names.add("smoothing")
    # A given motion weight is one for frames that are linked by their flow.
    return names - {"motion_model"} if settings.motion_weight else names


def settled(settings: Settings) -> Settings:
    """Return `settings` with the usual value in each field that is still open."""
    model = _usual_model(settings).get("motion_model", settings.motion_model)
    settings = replace(settings, motion_model=model)
    return replace(settings, **_usual_model(settings))


def _usual_model(settings: Settings) -> dict[str, Any]:
    """Return what the fields that are left open mean where no choice is made."""
    usual: dict[str, Any] = {
        "motion_model": "flow" if settings.motion else "none",
        "isotropic": False,
        "oversampling": 1,
    }
    if settings.parameter is None:
        usual["strength"] = 1.0
    if settings.motion_weight is None and settings.motion_model not in ("still", "deformation"):
        usual["motion_strength"] = 1.0
    if settings.motion_model in (None, "deformation", "both") and settings.motion:
        usual["stiffness_in_space"] = STIFFNESS_IN_SPACE
        usual["stiffness_in_time"] = STIFFNESS_IN_TIME
    adaptive = settings.regulariser == "adaptive"
    return {name: usual[name] for name in usual if adaptive and getattr(settings, name) is None}
