"""The ways to part a solid that was fitted in one piece."""

from collections.abc import Callable
from functools import partial

from cil_mmgksof.models.estimate import Estimate, Work
from cil_mmgksof.models.grains import as_rigid_bodies
from cil_mmgksof.models.rig import with_rig
from cil_mmgksof.models.specification import Specification
from cil_mmgksof.problem.problem import Problem

# It takes a fit whose mesh is on the problem's grid, and gives None if it finds no such parts.
Parting = Callable[[Problem, Specification, Estimate], Work[Estimate | None]]

# By the value of `Settings.parts`.
PARTINGS: dict[str, Parting] = {"rig": with_rig, "rigid": as_rigid_bodies}
# Unless it is asked for, a lone body is never made rigid: that could hide a small strain.
PROPOSALS: dict[str, Parting] = PARTINGS | {"rigid": partial(as_rigid_bodies, fewest=2)}
