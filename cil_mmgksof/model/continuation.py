"""The pace at which a run passes from a smooth, easy problem to the sharp one."""

import numpy as np

from cil_mmgksof.krylov.linear import Doubles
from cil_mmgksof.model.settings import Settings

STAGE_LENGTH = 20  # iterations between updates of ε, the local weights and the default λ
FEWEST_STAGES, MOST_STAGES = 6, 30
_CALM = 4e-4  # a relative change an iteration below which the pace is fastest


class Continuation:
    """Progress from 0 to 1, which is slow while the images still change much.

    A small ε freezes the images. With one view a frame, information must first travel through many
    frames, so such a scan is given more time, and an easy one is not kept waiting.
    """

    def __init__(self, settings: Settings, progress: float) -> None:
        needed = settings.smoothing is None or settings.regulariser == "adaptive"
        self.progress, self._last_advance = (progress if needed else 1.0), 0

    def advance(self, iteration: int, change: float) -> None:
        """Begin a stage, after one whose mean relative `change` is given."""
        if self.progress < 1:
            stages = np.clip(FEWEST_STAGES * change / _CALM, FEWEST_STAGES, MOST_STAGES)
            self.progress, self._last_advance = min(self.progress + 1 / stages, 1.0), iteration

    def is_over(self, iteration: int) -> bool:
        """Say whether a whole stage has been spent on the final problem."""
        return self.progress == 1 and iteration >= self._last_advance + STAGE_LENGTH

    def state(self) -> Doubles:
        """Return what `restore` needs."""
        return np.array([self.progress, self._last_advance])

    def restore(self, state: Doubles) -> None:
        """Go back to a `state`."""
        self.progress, self._last_advance = float(state[0]), int(state[1])
