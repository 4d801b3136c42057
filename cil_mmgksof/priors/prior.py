"""What a solve needs of a regulariser."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cil_mmgksof.checks import as_floats
from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.krylov.term import Term

# Unless it is given, ε shrinks from the first to the last of these shares of the image scale.
FIRST_SMOOTHING, LAST_SMOOTHING = 0.1, 0.006


class Prior:
    """The terms of Θ(u), with an ε that is a share `smoothing` of the image scale, or shrinks.

    Attributes
    ----------
    terms : list of Term
        The spatial one first.
    chain : Term or None
        The one, if any, on plain differences in time.
    strength : float or None
        The factor on the λ that is matched to the residual; None if one of the paper's rules is to
        set λ.
    """

    terms: list[Term]
    chain: Term | None = None
    strength: float | None = None

    def __init__(self, smoothing: float | None) -> None:
        self._smoothing = smoothing

    @property
    def is_graduated(self) -> bool:
        """Whether the terms change with the sharpness."""
        return self._smoothing is None

    def reweigh(self, images: Floats, scale: float, sharpness: float, age: int) -> None:
        """Fit the terms to `images` of this `scale`, which have had `age` iterations."""
        share = self._smoothing or FIRST_SMOOTHING ** (1 - sharpness) * LAST_SMOOTHING**sharpness
        for term in self.terms:
            term.smoothing = scale * share

    def state(self) -> dict[str, NDArray[Any]]:
        """Return all that changes during a solve."""
        state = {"smoothing": np.array([term.smoothing for term in self.terms])}
        for index, term in enumerate(self.terms):
            if term.local is not None:
                state[f"local_{index}"] = term.local
        return state

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Go back to a `state`."""
        for index, term in enumerate(self.terms):
            term.smoothing = float(state["smoothing"][index])
            if (name := f"local_{index}") in state:
                term.local = as_floats(name, state[name], (term.group_count,))
