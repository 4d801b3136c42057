"""Pictures of frames, flow and convergence.

Figures are made without pyplot, so they need no screen; save one with its ``savefig``. Of a
volume, the middle slice is drawn, with the flow in its plane.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike
from PIL import Image

from cil_mmgksof.checks import check_number
from cil_mmgksof.io.atomic import PathLike, check_output, replacing
from cil_mmgksof.model.result import Result

Origin = Literal["lower", "upper"]

_PANEL_INCHES = 2.0
_MOST_COLUMNS = 6
# In pixels a frame. Below it, the noise in a still object's flow would be drawn in full colour.
_LEAST_RIM_SPEED = 0.5
_CURVES = {"residual": "residual ‖Hu − b‖", "objective": "objective", "parameter": "λ"}


def plot_frames(
    images: Mapping[str, ArrayLike],
    *,
    flow: ArrayLike | None = None,
    frames: Sequence[int] | None = None,
    origin: Origin = "lower",
) -> Figure:
    """Draw a row of frames for each sequence, all on the grey scale of the first.

    Parameters
    ----------
    images
        Sequences of one shape, (frames, *space), by their labels.
    flow
        (frames - 1, len(space), *space), in pixels a frame: a last row, with its colour wheel.
    frames
        The frames to draw; by default up to six, evenly spaced.
    origin
        Where row 0 goes: "lower" as in CIL, or "upper" as in MATLAB.
    """
    panels = _Panels(images, flow, origin)
    frames = panels.choose(frames)
    figure = _figure(len(frames) + 0.8, panels.rows * panels.aspect)
    panels.draw_grid(figure, frames)
    return figure


def plot_result(
    result: Result, *, frames: Sequence[int] | None = None, origin: Origin = "lower"
) -> Figure:
    """Draw a result's frames and flow as `plot_frames` does, above its convergence and λ."""
    panels = _Panels({"images": result.images}, result.flow, origin)
    frames = panels.choose(frames)
    heights = [panels.rows * panels.aspect, 1.2]
    figure = _figure(max(len(frames) + 0.8, 4.5), sum(heights))
    top, bottom = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    panels.draw_grid(top, frames)
    for axes, (name, title) in zip(bottom.subplots(1, len(_CURVES)), _CURVES.items(), strict=True):
        values = result.history[name]
        axes.plot(np.arange(1, len(values) + 1), values)
        axes.set(title=title, xlabel="iteration", yscale="log" if (values > 0).any() else "linear")
    return figure


def save_animation(
    path: PathLike,
    images: Mapping[str, ArrayLike],
    *,
    flow: ArrayLike | None = None,
    origin: Origin = "lower",
    frame_rate: float = 8.0,
) -> None:
    """Write a looping GIF of sequences side by side, at `frame_rate` frames a second.

    The other arguments are those of `plot_frames`.
    """
    check_output(path, suffixes=[".gif"])
    check_number("frame_rate", frame_rate, above=0)
    panels = _Panels(images, flow, origin)
    moving = panels.flow is not None
    widths = [1.0] * panels.rows + [0.6] * moving
    figure = _figure(1.4 * sum(widths), 1.4 * panels.aspect + 0.2)
    row = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    artists = [panels.show(axes, layer) for axes, layer in zip(row, panels.at(0), strict=False)]
    for axes, label in zip(row, panels.labels, strict=False):
        axes.set_title(label)
    if moving:
        panels.draw_wheel(row[-1])
    canvas, pages = FigureCanvasAgg(figure), []
    for frame in range(panels.frames):
        figure.suptitle(f"frame {frame}")
        for artist, layer in zip(artists, panels.at(frame), strict=True):
            artist.set_data(layer)
        canvas.draw()
        figure.set_layout_engine("none")  # Later frames keep the first one's layout.
        pages.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    with replacing(path) as partial:
        options = {"append_images": pages[1:], "duration": 1000 / frame_rate, "loop": 0}
        pages[0].save(partial, "GIF", save_all=True, **options)


class _Panels:
    """Sequences and their flow, on scales that every frame shares."""

    def __init__(
        self, images: Mapping[str, ArrayLike], flow: ArrayLike | None, origin: Origin
    ) -> None:
        sequences = [np.asarray(sequence) for sequence in images.values()]
        shapes = {sequence.shape for sequence in sequences}
        if len(shapes) != 1 or sequences[0].ndim not in (3, 4):
            raise ValueError(f"images must share one shape, (frames, *space); got {shapes}")
        self.frames, *space = sequences[0].shape
        plane = (..., space[0] // 2, slice(None), slice(None)) if len(space) == 3 else (...,)
        self.sequences = [sequence[plane] for sequence in sequences]
        self.labels, self.origin = list(images), origin
        self.aspect = float(np.clip(space[-2] / space[-1], 0.4, 2))
        low, high = np.percentile(self.sequences[0], [0.1, 99.9])
        self.black = min(low, 0.0)
        self.white = high if high > 0 else max(self.sequences[0].max(), 0.0)
        self.flow = None
        if flow is not None and self.frames > 1:
            flow, expected = np.asarray(flow), (self.frames - 1, len(space), *space)
            if flow.shape != expected:
                raise ValueError(f"flow must have shape {expected}; got {flow.shape}")
            self.flow = flow[plane][:, -2:]
            speeds = np.hypot(self.flow[:, 0], self.flow[:, 1])
            self.speed = max(float(np.percentile(speeds, 99.5)), _LEAST_RIM_SPEED)
            self.labels.append("flow")
        self.rows = len(self.labels)

    def choose(self, frames: Sequence[int] | None) -> list[int]:
        if frames is None:
            spaced = np.linspace(0, self.frames - 1, min(self.frames, _MOST_COLUMNS))
            return [round(frame) for frame in spaced]
        if not len(frames) or not all(0 <= frame < self.frames for frame in frames):
            raise ValueError(f"frames must be from 0 to {self.frames - 1}; got {frames}")
        return list(frames)

    def at(self, frame: int) -> list[np.ndarray]:
        """Return one picture for each label. The last frame shows the flow that led to it."""
        layers = [sequence[frame] for sequence in self.sequences]
        if self.flow is not None:
            layers.append(self._colours(self.flow[min(frame, self.frames - 2)] / self.speed))
        return layers

    def show(self, axes: Any, layer: np.ndarray) -> Any:
        axes.set(xticks=[], yticks=[])
        return axes.imshow(layer, "gray", vmin=self.black, vmax=self.white, origin=self.origin)

    def draw_grid(self, figure: Figure | SubFigure, frames: list[int]) -> None:
        widths = [1.0] * len(frames) + [0.6]
        grid = figure.subplots(self.rows, len(widths), width_ratios=widths, squeeze=False)
        for column, frame in zip(grid.T, frames, strict=False):
            column[0].set_title(f"frame {frame}")
            for axes, layer in zip(column, self.at(frame), strict=True):
                self.show(axes, layer)
        for row, label in zip(grid, self.labels, strict=True):
            row[0].set_ylabel(label)
            row[-1].set_axis_off()
        figure.colorbar(grid[0, 0].images[0], cax=grid[0, -1].inset_axes([0.1, 0.1, 0.12, 0.8]))
        if self.flow is not None:
            self.draw_wheel(grid[-1, -1])

    def draw_wheel(self, axes: Any) -> None:
        disc = np.mgrid[-1:1:129j, -1:1:129j]
        axes.imshow(np.dstack([self._colours(disc), np.hypot(*disc) <= 1]), origin=self.origin)
        axes.set_title(f"rim: {self.speed:.2g} pixels\na frame", fontsize="small")
        axes.set_axis_off()

    def _colours(self, flow: np.ndarray) -> np.ndarray:
        """Return hue for direction on the page, red to the right, and white for rest."""
        upwards = flow[0] if self.origin == "lower" else -flow[0]
        hue = np.arctan2(upwards, flow[1]) / (2 * np.pi) % 1
        return hsv_to_rgb(np.dstack([hue, np.hypot(*flow).clip(0, 1), np.ones_like(hue)]))


def _figure(columns: float, rows: float) -> Figure:
    return Figure((_PANEL_INCHES * columns, _PANEL_INCHES * rows + 0.4), layout="constrained")
