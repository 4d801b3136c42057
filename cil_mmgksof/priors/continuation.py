"""The pace at which a solve passes from a smooth, easy problem to the sharp one."""

import numpy as np

from cil_mmgksof.krylov.linear import Doubles

STAGE_LENGTH = 20  # iterations between updates of ε, the local weights and the default λ
FEWEST_STAGES, MOST_STAGES = 6, 30
_CALM = 4e-4  # a relative change per iteration below which the pace is fastest


class Continuation:
    """A `sharpness` that rises to 1, slowly while the images still change much.

    A small ε freezes the images. With one view per frame, information must first travel through
    many frames, so such a scan is given more time, and an easy one is not kept waiting.

    References
    ----------
    Blake and Zisserman, "Visual reconstruction", 1987: graduated non-convexity.
    """

    def __init__(self, sharpness: float) -> None:
        self.sharpness, self._last_advance = sharpness, 0

    def advance(self, iteration: int, change: float) -> None:
        """Begin a stage, after one whose mean relative `change` is given."""
        if self.sharpness < 1:
            stages = np.clip(FEWEST_STAGES * change / _CALM, FEWEST_STAGES, MOST_STAGES)
            self.sharpness, self._last_advance = min(self.sharpness + 1 / stages, 1.0), iteration

    def is_over(self, iteration: int) -> bool:
        """Say whether a whole stage has been spent on the final problem."""
        return self.sharpness == 1 and iteration >= self._last_advance + STAGE_LENGTH

    def state(self) -> Doubles:
        """Return what `restore` needs."""
        return np.array([self.sharpness, self._last_advance])

    def restore(self, state: Doubles) -> None:
        """Go back to a `state`."""
        self.sharpness, self._last_advance = float(state[0]), int(state[1])
