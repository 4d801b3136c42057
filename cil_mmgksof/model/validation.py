"""How well a model predicts the views that it was not shown."""

from dataclasses import dataclass

import numpy as np

from cil_mmgksof.krylov.linear import Doubles, Floats
from cil_mmgksof.model.problem import Problem

_PIECES = 8  # of a view, whose errors count as independent


@dataclass(frozen=True, eq=False)
class Score:
    """The squared error in each piece of the left-out views, over the square of their data.

    `misfit` is the weighted norm of the residual in the other views.
    """

    pieces: Doubles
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
        return Score(self._energies(lines) / self._size, float(misfit))

    def _energies(self, lines: Floats) -> Doubles:
        values = lines[self._lines].astype(float) * self._roots
        bins = values.shape[1]
        spectrum = np.fft.rfft(values, 2 * bins) * np.fft.rfftfreq(2 * bins) ** 0.5
        squares = np.fft.irfft(spectrum)[:, :bins] ** 2
        return np.stack(
            [piece.sum(axis=1) for piece in np.array_split(squares, _PIECES, 1)]
        ).ravel()
