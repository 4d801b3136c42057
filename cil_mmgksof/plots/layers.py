"""A section's image, over which a measurement can be laid that fades where it is in doubt."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from .canvas import draw_colour_bar
from .section import Section

# Below the first confidence a measurement is not drawn, and above the second it is drawn in full.
_HIDDEN, _SHOWN = 0.15, 0.45


def opacity(confidence: np.ndarray) -> np.ndarray:
    """Return how strongly a measurement is drawn, from 0 to 1."""
    return np.clip((confidence - _HIDDEN) / (_SHOWN - _HIDDEN), 0, 1)


class Layer:
    """A section's image in grey. Every layer keeps one scale for all the `frames` to be drawn.

    Attributes
    ----------
    label : str
        The name of its row.
    colours : ScalarMappable
        Its scale, and `quantity` what that measures.
    """

    label = "images"

    def __init__(self, section: Section, frames: Sequence[int]) -> None:
        self.section = section
        values = np.array([section.image(frame) for frame in frames])
        values = values[np.isfinite(values)]
        low, high = np.percentile(values, [0.1, 99.9]) if values.size else (0, 1)
        white = high if high > 0 else values.max(initial=0) or 1
        self.greys = self.colours = ScalarMappable(Normalize(min(low, 0), white), "gray")
        unit = section.grid.length_unit
        self.quantity = (
            "attenuation" if unit in ("pixel", "length unit") else f"attenuation (1/{unit})"
        )

    def overlay(self, frame: int) -> np.ndarray | None:
        """Return what lies over the image, as RGBA of shape (rows, columns, 4)."""
        return None

    def draw(self, axes: Any, frame: int) -> None:
        """Draw one frame."""
        section = self.section
        heights = (0, section.height)[:: 1 if section.origin == "lower" else -1]
        place = {"origin": section.origin, "extent": (0, section.width, *heights)}
        axes.imshow(section.image(frame), "gray", self.greys.norm, **place)
        if (overlay := self.overlay(frame)) is not None:
            axes.imshow(overlay, **place)
        axes.set(xticks=[], yticks=[], frame_on=False, autoscale_on=False)

    def draw_key(self, beside: Any) -> None:
        """Explain the colours, to the right of some axes."""
        draw_colour_bar(beside, self.colours, self.quantity)


def share_scales(layers: Sequence[Layer]) -> None:
    """Put some layers of one kind on the scales that hold them all."""
    for name in ("greys", "colours"):
        limits = np.array([getattr(layer, name).get_clim() for layer in layers])
        for layer in layers:
            getattr(layer, name).set_clim(limits.min(), limits.max())


def bright_end(palette: str, start: float) -> ListedColormap:
    """Return a colour map without its darkest part, which could not be told from the air."""
    return ListedColormap(colormaps[palette](np.linspace(start, 1, 256)))


def scale_top(maps: Sequence[tuple[np.ndarray, np.ndarray]], least: float) -> float:
    """Return the end of a scale that holds nearly all the values that can be seen."""
    shown = [values[opacity(confidence) > 0.1] for values, confidence in maps]
    return max([least, *(float(np.percentile(each, 99.5)) for each in shown if each.size)])
