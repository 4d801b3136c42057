"""The maps that can be drawn, by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from cil_mmgksof.analysis.strain import Kind, check_gauge
from cil_mmgksof.checks import check_choice

from .layers import Layer, bright_end, opacity, scale_top
from .section import Section
from .velocity import Arrows, Colour

_LEAST_STRAIN = 0.01
_COMPONENTS = ("xx", "yy", "zz", "xy", "xz", "yz")
MAPS = ("images", "arrows", "colour", "confidence", "shear", "volumetric", *_COMPONENTS)


class _Confidence(Layer):
    def __init__(self, section: Section, frames: Sequence[int]) -> None:
        super().__init__(section, frames)
        self.colours = ScalarMappable(Normalize(0, 1), "viridis")
        self.label = self.quantity = "confidence"

    def overlay(self, frame: int) -> np.ndarray:
        return self.colours.to_rgba(self.section.motion(frame)[1])


class _Strain(Layer):
    def __init__(self, section: Section, frames: Sequence[int], name: str, **gauge: Any) -> None:
        super().__init__(section, frames)
        names = "zyx"[-len(section.space) :]
        if name in _COMPONENTS and not set(name) <= set(names):
            raise ValueError(f"the strain {name} needs a volume")
        self._maps = {}
        for frame in frames:
            strain, confidence = section.strain(frame, **gauge)
            is_part = name not in _COMPONENTS
            values = (
                getattr(strain, name) if is_part else strain.tensor[tuple(map(names.index, name))]
            )
            self._maps[frame] = values, confidence
        top = scale_top(
            [(abs(values), trust) for values, trust in self._maps.values()], _LEAST_STRAIN
        )
        low, palette = (0, bright_end("inferno", 0.14)) if name == "shear" else (-top, "RdBu_r")
        self.colours = ScalarMappable(Normalize(low, top), palette)
        self.label = f"strain {name}" if name in _COMPONENTS else f"{name} strain"
        self.quantity = "small strain" if gauge["kind"] == "small" else "Green-Lagrange strain"

    def overlay(self, frame: int) -> np.ndarray:
        values, confidence = self._maps[frame]
        colours = self.colours.to_rgba(values)
        colours[..., 3] = opacity(confidence)
        return colours


def make_layer(
    name: str,
    section: Section,
    frames: Sequence[int],
    *,
    reference: int = 0,
    kind: Kind = "green-lagrange",
    smoothing: float = 0.0,
) -> Layer:
    """Return the map of this name, one of `MAPS`."""
    check_choice("each map", name, MAPS)
    check_gauge(kind, smoothing)
    if name != "images" and not section.moves:
        raise ValueError(f"a single frame has no motion, so it has no map of {name}")
    plain = {"images": Layer, "arrows": Arrows, "colour": Colour, "confidence": _Confidence}
    if name in plain:
        return plain[name](section, frames)
    return _Strain(section, frames, name, reference=reference, kind=kind, smoothing=smoothing)
