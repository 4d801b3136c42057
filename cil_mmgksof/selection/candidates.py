"""The table of candidates: what is left to choose, and the values that are tried."""

from collections.abc import Mapping
from dataclasses import MISSING, fields, replace
from typing import Any, NamedTuple

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.models.catalogue import MODELS
from cil_mmgksof.models.change import ChangeInPlace
from cil_mmgksof.models.model import Model
from cil_mmgksof.models.optical_flow import OpticalFlow
from cil_mmgksof.models.paper import PaperModel
from cil_mmgksof.models.specification import Specification
from cil_mmgksof.models.still_image import StillImage
from cil_mmgksof.settings import CHOSEN, Settings


class Ladder(NamedTuple):
    """Changes to the weights, each tried only if the one before it has won.

    Attributes
    ----------
    rungs : list of dict
    simpler : bool or None
        Whether each rung assumes less than the one before it, and so wins a tie. Otherwise the
        default counts as the simpler; with None neither does, and the better predictor is kept.
    zooms : (float, float)
        The coarsest and the finest grid on which left-out views can judge it.
    any_grid_for_one_image : bool
        Whether one image that all the views see is determined well enough to judge it on any.
    """

    rungs: list[dict[str, Any]]
    simpler: bool | None
    zooms: tuple[float, float] = (0, 2)
    any_grid_for_one_image: bool = False


# In the order in which they are tried. A ladder is skipped once one of its fields has moved.
# A coarser grid has fewer unknowns for the same views, so it cannot judge a freer image.
WEIGHTS = (
    # Gradual change in place of steps. Below ε the penalty's stiffness is λ / ε, so λ then grows
    # too, and on a finer grid twice as many differences lie below it.
    Ladder([{"smoothing": 0.02}, {"smoothing": 0.08, "strength": 4.0}], True, zooms=(0, 1)),
    Ladder(
        [{"smoothing": 0.02, "strength": 2.0}, {"smoothing": 0.08, "strength": 4.0}],
        True,
        zooms=(2, 2),
    ),
    # Frames that stand more by themselves; the spatial term then has to take over. A frame that
    # lacks a left-out view leans harder on its neighbours than it will with that view.
    Ladder(
        [{"motion_strength": 0.333}, {"motion_strength": 0.083, "strength": 2.0}],
        True,
        zooms=(1, 2),
    ),
    Ladder([{"motion_strength": 3.0}, {"motion_strength": 9.0}], False),
    # No preferred directions, unless the left-out views show the object to have some.
    Ladder([{"isotropic": True}], True, (1, 2), any_grid_for_one_image=True),
    # On a finer grid a smaller λ fits detail within the pixels, which the result does not hold.
    Ladder([{"strength": 0.5}, {"strength": 0.25}, {"strength": 0.125}], False, zooms=(1, 1)),
    Ladder([{"strength": 2.0}, {"strength": 4.0}], False),
)
# For free frames whose other choices were made on a coarser grid. Isotropic TV is also the weaker
# penalty, and no stronger one is tried after it here, so it wins no tie.
ON_OWN_GRID = (Ladder([{"isotropic": True}], False),)
# Moving an image blurs it by a share of its pixel, so one that is carried gains from finer pixels.
FINEST_GRID = (Ladder([{"oversampling": 4}], False),)
STIFFNESSES_IN_SPACE = (
    # On a coarser grid a softer motion would follow that grid's own error.
    Ladder([{"stiffness_in_space": each} for each in (7.5, 1.9, 0.47)], False, zooms=(1, 2)),
    Ladder([{"stiffness_in_space": each} for each in (120.0, 480.0)], None),
)
OF_DEFORMATION = ("keeps_mass", "parts", "stiffness_in_space", "stiffness_in_time")
NEARLY_AFFINE = 1920.0  # a stiffness in space
STIFFNESSES_IN_TIME = (1e6, 1e4, 1e2, 1.0, 1e-2)


_GRIDS = {2: "a grid twice as fine", 4: "a grid four times as fine"}
_PARTS = {"rig": "a still rig", "rigid": "rigid bodies"}


def specify(settings: Settings, frames: int, known_flow: Floats | None = None) -> Specification:
    """Return what `settings` mean for a problem of so many `frames` if no choice is made."""
    if settings.regulariser != "adaptive":
        model: type[Model] = PaperModel
    elif frames == 1:
        model = StillImage
    else:
        usual = OpticalFlow if settings.motion else ChangeInPlace
        model = MODELS[settings.motion_model] if settings.motion_model else usual
    given: dict[str, Any] = {
        field.name: value
        for field in fields(Specification)
        if (value := getattr(settings, field.name, None)) is not None or field.default is MISSING
    }
    given.update(model=model, known_flow=known_flow)
    return Specification(**given)


def open_fields(settings: Settings) -> set[str]:
    """Return the names of the fields that are to be chosen from the data."""
    if settings.quick or settings.regulariser != "adaptive":
        return set()
    names = {name for name in CHOSEN if getattr(settings, name) is None}
    if settings.parameter is not None:  # A number that is given for λ holds for one grid.
        names -= {"strength", "oversampling"}
    if "strength" not in names:  # A λ that is given goes with its ε.
        names -= {"smoothing"}
    if settings.motion_weight:  # It is a weight for frames that are linked by their flow.
        names -= {"motion_model", "motion_strength"}
    models = list(MODELS.values())
    if "motion_model" not in names:
        models = [specify(settings, frames=2).model]
    used = (fields_of(model) for model in models if settings.motion or not model.moves)
    return names & set().union(*used)


def fields_of(model: type[Model]) -> set[str]:
    """Return those of the fields that can be chosen which mean something to a `model`."""
    unused = {"motion_strength"} if model.one_image else set()
    if not model.deforms:
        unused |= set(OF_DEFORMATION)
    return set(CHOSEN) - unused


def chosen_fields(specification: Specification) -> dict[str, Any]:
    """Return the fields of `Settings` that give this model and these weights with no choice."""
    own = specification
    if own.model not in MODELS.values():
        return {}
    values = vars(own) | {"motion_model": own.model.name}
    # A factor on a default cannot go with a number in the default's place.
    replaced = {"strength": own.parameter, "motion_strength": own.motion_weight}
    return {
        name: values[name]
        for name in CHOSEN
        if name in fields_of(own.model) and values[name] is not None and not replaced.get(name)
    }


def with_fields(specification: Specification, chosen: Mapping[str, Any]) -> Specification:
    """Undo `chosen_fields`."""
    changes = {name: value for name, value in chosen.items() if value is not None}
    if name := changes.pop("motion_model", None):
        changes["model"] = MODELS[name]
    return replace(specification, **changes)


def describe(specification: Specification) -> str:
    """Return a model, and how its weights depart from the defaults, in words."""
    own, words = specification, [specification.model.description]
    if own.model.deforms:
        words += [_PARTS[own.parts]] if own.parts in _PARTS else []
        words += ["brightness kept"] * (not own.keeps_mass)
    words += [_GRIDS[own.oversampling]] if own.oversampling in _GRIDS else []
    words += ["isotropic TV"] * own.isotropic
    words += [f"smoothing {own.smoothing:g}"] if own.smoothing else []
    for name in ("strength", "motion_strength"):
        if (value := getattr(own, name)) != 1:
            words.append(f"{name.replace('_', ' ')} {value:.2g}")
    return ", ".join(words)
