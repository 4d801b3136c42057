"""How well a model predicts the views that it was not shown."""

from dataclasses import dataclass

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.model.problem import Problem

_PIECES = 8  # of a view, whose errors count as independent
# A tenth of the views is left out, but up to a sixth if that would be too few to judge by.
_LEAST_SHARE, _MOST_SHARE, _ENOUGH_VIEWS = 1 / 10, 1 / 6, 8
FEWEST_GROUPS = 3  # of left-out views, for any choice to be made
_MOST_TOGETHER = 5  # views that are left out because they are alike
_GOLDEN_SECTION = (5**0.5 - 1) / 2


def choose_left_out(problem: Problem) -> tuple[np.ndarray, int]:
    """Return the views that are to judge, as a mask, and the number of groups that they form.

    They are evenly spread, at no fixed place in a frame. A view whose near twin stayed in would be
    predicted by any image that fits that twin, so twins and copies are left out together.
    """
    views = problem.views
    alive = np.unique(views.of_line[problem.measured.weights.any(axis=1)])
    # Frames that overlap hold copies of one measurement, which must all go or all stay.
    data = problem.measured.data.astype(float)
    marks = np.bincount(views.of_line, np.sum(data * np.cos(np.arange(data.shape[1])), axis=1))
    if problem.scan is not None and problem.scan.angles is not None:
        marks = marks + 1j * problem.scan.angles.ravel()
    alive = np.sort(alive[np.unique(marks[alive], return_index=True)[1]])
    together = np.mean([len(_twins(problem, view)) for view in alive[:: len(alive) // 16 + 1]])
    share = np.clip(_ENOUGH_VIEWS * together / len(alive), _LEAST_SHARE, _MOST_SHARE)
    stretches = np.arange(int(share * len(alive) / together + 1e-9))
    # These places take in every direction in turn, and no two are neighbours.
    places = stretches + (stretches + 1) * _GOLDEN_SECTION % 1
    mask = np.zeros(len(views.frames), bool)
    for view in alive[(places * len(alive) / max(len(stretches), 1)).astype(int)]:
        mask[_twins(problem, view)] = True
    return np.isin(marks, marks[mask]), len(stretches)


def _twins(problem: Problem, view: int) -> np.ndarray:
    """Return the views about `view` that are nearer to it than a typical direction is to any.

    They are those of its frame or, if that has very few, of the nearest frames.
    """
    scan = problem.scan
    if scan is None or scan.angles is None:
        return np.array([view])
    # Without a choice an object at rest would be given a flow, so a small scan has smaller groups.
    most = int(np.clip(_MOST_SHARE * scan.angles.size / FEWEST_GROUPS, 1, _MOST_TOGETHER))
    frame, reach = view // scan.views, most // 2 // scan.views
    about = np.flatnonzero(abs(problem.views.frames - frame) <= reach)
    directions = (scan.angles.flat[about] - scan.angles.flat[view]) % 180
    gaps = np.diff(np.sort(directions), append=180)
    typical, distances = np.sum(gaps**2) / (4 * 180), np.minimum(directions, 180 - directions)
    nearest = np.lexsort((abs(about - view), distances))[:most]
    return about[nearest[distances[nearest] < typical]]


@dataclass(frozen=True, eq=False)
class Score:
    """The squared error in each piece of the left-out views, over the square of their data.

    `plain` is the weighted norm of the residual in those views, and `misfit` that in the others.
    """

    pieces: Doubles
    plain: float
    misfit: float

    @property
    def error(self) -> float:
        """The relative error of the prediction."""
        return float(np.sqrt(self.pieces.sum()))

    def beats(self, other: "Score", *, certainty: float, margin: float = 0.0) -> bool:
        """Say whether it is lower by so many standard errors, and by a `margin` as a share."""
        gains = other.pieces - self.pieces
        sure = gains.sum() > certainty * gains.std() * gains.size**0.5
        return bool(sure and self.error < (1 - margin) * other.error)


class Judge:
    """Keeps some views of a problem back.

    Projecting smooths, so a plain residual hardly sees the fine detail that an image gets wrong.
    With each frequency weighted by its magnitude, as in filtered back-projection, the error of the
    views measures that of the images. Noise adds the same to every model's.

    Attributes
    ----------
    problem : Problem
        With no weight on those views.
    """

    def __init__(self, problem: Problem, left_out: np.ndarray) -> None:
        self.problem, self._lines = problem.without(left_out), left_out[problem.views.of_line]
        self._roots = np.sqrt(problem.measured.weights[self._lines])
        self._size = self._energies(problem.measured.data).sum() or 1.0

    def score(self, residual: Floats) -> Score:
        """Score ``Hu − b``, which must cover the left-out views too."""
        lines = residual.reshape(len(self._lines), -1)
        misfit = np.sum(self.problem.measured.weights * np.square(lines, dtype=float)) ** 0.5
        plain = np.linalg.norm(lines[self._lines].astype(float) * self._roots)
        return Score(self._energies(lines) / self._size, float(plain), float(misfit))

    def _energies(self, lines: Floats) -> Doubles:
        values = lines[self._lines].astype(float) * self._roots
        bins = values.shape[1]
        spectrum = np.fft.rfft(values, 2 * bins) * np.fft.rfftfreq(2 * bins) ** 0.5
        squares = np.fft.irfft(spectrum)[:, :bins] ** 2
        return np.stack(
            [piece.sum(axis=1) for piece in np.array_split(squares, _PIECES, 1)]
        ).ravel()
