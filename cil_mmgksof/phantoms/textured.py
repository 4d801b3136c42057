"""Phantoms of one textured disc, which moves as a whole."""

import math

import numpy as np

from cil_mmgksof.krylov.linear import Doubles

Points = tuple[Doubles, Doubles]


def rotating(t: float, y: Doubles, x: Doubles) -> Doubles:
    """A textured disc that turns anticlockwise through 30°."""
    return _sample(*_turned(-t, y, x))


def deforming(t: float, y: Doubles, x: Doubles) -> Doubles:
    """The same disc, squeezed from above and bent."""
    return _sample(*_unbent(t, y, x))


def follow_rotating(start: float, end: float, y: Doubles, x: Doubles) -> Points:
    """Return where the points of `rotating` at time `start` are at time `end`."""
    return _turned(end - start, y, x)


def follow_deforming(start: float, end: float, y: Doubles, x: Doubles) -> Points:
    """Return where the points of `deforming` at time `start` are at time `end`."""
    first_y, first_x = _unbent(start, y, x)
    last_y = first_y / (1 + 0.25 * end)
    return last_y, (first_x - 0.08 * end * np.sin(np.pi * last_y)) * (1 + 0.1 * end)


def _turned(t: float, y: Doubles, x: Doubles) -> Points:
    points = (x + 1j * y) * np.exp(1j * math.radians(30) * t)
    return points.imag, points.real


def _unbent(t: float, y: Doubles, x: Doubles) -> Points:
    """Return where the points of `deforming` at time `t` were at time 0."""
    return y * (1 + 0.25 * t), x / (1 + 0.1 * t) + 0.08 * t * np.sin(np.pi * y)


def _sample(y: Doubles, x: Doubles) -> Doubles:
    """Return a disc with a smooth pattern, and grains and pores along a sunflower's spiral."""
    image = 0.5 + 0.08 * np.sin(7 * x + 3 * y) + 0.08 * np.sin(9 * y - 2 * x)
    for n in range(1, 15):
        centre = 0.17 * math.sqrt(n) * np.exp(2.4j * n)
        inside = np.hypot(y - centre.imag, x - centre.real) < 0.05 + 0.02 * (n % 3)
        image = np.where(inside, 1.0 if n % 2 else 0.1, image)
    return image * (np.hypot(y, x) < 0.8)
