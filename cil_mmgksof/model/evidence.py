"""The record of how a model was chosen."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One model that was tried.

    Attributes
    ----------
    name : str
        What sets it apart, in words.
    error : float
        ``‖Hu − b‖ / ‖b‖`` over the left-out views.
    kept : bool
        Whether the choice went on from it.
    """

    name: str
    error: float
    kept: bool


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The models that were tried, and what came of it.

    Attributes
    ----------
    candidates : tuple of Candidate
        In the order in which they were tried.
    chosen : dict
        The chosen values, by the names of their fields in `Settings`.
    summary : str
        One line that says what was chosen, and whether motion helped.
    """

    candidates: tuple[Candidate, ...]
    chosen: dict[str, float | int | str | bool]
    summary: str
