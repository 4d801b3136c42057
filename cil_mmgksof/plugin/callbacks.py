"""Callbacks for CIL's ``run``."""

from typing import Any

from cil.optimisation.utilities.callbacks import Callback


class StopWhenConverged(Callback):
    """Stop the ``run`` of an `MMGKSOF` once it has converged.

    Examples
    --------
    >>> algorithm.run(2000, callbacks=[StopWhenConverged()])
    """

    def __call__(self, algorithm: Any) -> None:
        """Raise StopIteration if `algorithm` has converged."""
        if algorithm.converged:
            raise StopIteration
