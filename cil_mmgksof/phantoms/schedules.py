"""The angles at which the frames of a dynamic scan are seen."""

import math

import numpy as np

from cil_mmgksof.checks import check_choice, check_count, check_number
from cil_mmgksof.krylov.linear import Doubles


def schedule(kind: str, *, frames: int, views: int, arc: float = 180.0, seed: int = 0) -> Doubles:
    """Return the angles of a dynamic scan.

    Parameters
    ----------
    kind : {"fixed", "wedge", "shifted", "golden", "random"}
        The first three are the paper's cases a, b and c: the same evenly spaced views in every
        frame; one sweep of the arc, cut into frames; evenly spaced views that move on by a small
        step each frame. "golden" advances by the golden section of the arc from view to view.
    frames, views : int
        The number of frames, and of views in each.
    arc : float
        The range of the angles, in degrees.
    seed : int
        For "random", which is uniform over the arc.

    Returns
    -------
    (frames, views) array
        In degrees.
    """
    check_count("frames", frames, at_least=1)
    check_count("views", views, at_least=1)
    check_number("arc", arc, above=0)
    frame, view = np.indices((frames, views))
    shares = {
        "fixed": view / views,
        "wedge": (frame + view / views) / frames,
        "shifted": (view + frame / frames) / views,
        "golden": (frame * views + view) * (math.sqrt(5) - 1) / 2 % 1,
        "random": np.random.default_rng(seed).random((frames, views)),
    }
    check_choice("kind", kind, tuple(shares))
    return arc * shares[kind]
