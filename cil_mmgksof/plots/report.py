"""One web page that holds a result's pictures, and how it came about."""

import base64
import io
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image

from cil_mmgksof.analysis.strain import Kind
from cil_mmgksof.io.atomic import PathLike, check_output, replacing
from cil_mmgksof.result import Result
from cil_mmgksof.version import __version__

from .canvas import bar_length, counted, new_figure, time_label
from .diagnostics import draw_history, plot_fit
from .frames import listed
from .layers import Layer
from .maps import make_layer
from .section import Origin, Section
from .velocity import Arrows
from .volumes import plot_slices

# Larger frames are shrunk to this many pixels, to keep the page small.
_WIDEST = 768


def save_report(
    path: PathLike,
    result: Result,
    *,
    title: str = "Reconstruction",
    maps: Sequence[str] | None = None,
    reference: int = 0,
    kind: Kind = "green-lagrange",
    smoothing: float = 0.0,
    origin: Origin = "lower",
) -> None:
    """Write an HTML page that needs no other file and no network.

    It has a slider through the frames, a switch between overlays, what was repaired and chosen,
    and how well the data are fitted.

    Parameters
    ----------
    path
        Ends in .html.
    result, title
        What to show, and the page's heading.
    maps
        The overlays, as for `plot_maps`; by default "arrows", "colour" and "confidence".
    reference, kind, smoothing, origin
        As for `plot_maps`.
    """
    check_output(path, suffixes=[".html", ".htm"])
    section = Section(result.images, result.motion or result.flow, result.grid, origin)
    maps = ["arrows", "colour", "confidence"] * section.moves if maps is None else listed(maps)
    gauge: dict[str, Any] = {"reference": reference, "kind": kind, "smoothing": smoothing}
    frames, grid = range(section.frames), section.grid
    layers = {name: make_layer(name, section, frames, **gauge) for name in ("images", *maps)}
    history = new_figure(7.5, 1.9, "constrained")
    draw_history(history, result.history)
    bar = bar_length(section.width)
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        title=title,
        result=result,
        facts=_facts(result),
        aspect=section.width / section.height,
        bar={"share": bar / section.width, "label": counted(bar, grid.length_unit)},
        times=[time_label(grid, frame) for frame in frames],
        maps={name: _pictures(layer) for name, layer in layers.items()},
        fit=result.fit and _figure_uri(plot_fit(result)),
        slices=len(section.space) == 3 and _figure_uri(plot_slices(result, origin=origin)),
        history=_figure_uri(history),
        version=__version__,
    )
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")


def _facts(result: Result) -> dict[str, str]:
    grid, (frames, *space) = result.grid, result.images.shape
    sides = dict.fromkeys(grid.spacing) if len(set(grid.spacing)) == 1 else grid.spacing
    return {
        "Frames": f"{frames}, each of {' × '.join(map(str, space))} pixels",
        "Pixel size": " × ".join(counted(side, grid.length_unit) for side in sides),
        "Times": f"{time_label(grid, 0)} to {time_label(grid, frames - 1)}",
        "Ending": result.stop_reason,
    }


def _pictures(layer: Layer) -> dict[str, Any]:
    """Return a layer's key, and for each frame its picture and its arrows, if it has any."""
    section, pictures, arrows = layer.section, [], []
    for frame in range(section.frames):
        colours = layer.overlay(frame)
        if colours is None:
            picture = Image.fromarray(layer.greys.to_rgba(section.image(frame), bytes=True)[..., 0])
        else:
            picture = Image.fromarray(np.rint(255 * colours).astype(np.uint8))
        if section.origin == "lower":
            picture = picture.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
        picture.thumbnail((_WIDEST, _WIDEST))
        content = io.BytesIO()
        picture.save(content, "PNG")
        pictures.append(_uri(content))
        arrows.append(_arrows(layer, frame) if isinstance(layer, Arrows) else [])
    key = new_figure(3.4, 2.3, "constrained")
    beside: Any = key.add_subplot()
    beside.set_axis_off()
    layer.draw_key(beside)
    key.draw_without_rendering()
    box = beside.child_axes[0].get_tightbbox().transformed(key.dpi_scale_trans.inverted())
    key.set_layout_engine("none")
    return {
        "key": _figure_uri(key, bbox_inches=box.padded(0.05)),
        "pictures": pictures,
        "arrows": arrows,
    }


def _arrows(layer: Arrows, frame: int) -> list[list[Any]]:
    """Return x, y, dx, dy and a colour for each, in widths of the picture from its top left."""
    section = layer.section
    (y, x), (dy, dx), colours = layer.arrows(frame)
    if section.origin == "lower":
        y, dy = section.height - y, -dy
    places = (np.array([x, y, dx, dy]).T / section.width).round(4).tolist()
    return [[*at, to_hex(rgba, keep_alpha=True)] for at, rgba in zip(places, colours, strict=True)]


def _figure_uri(figure: Figure, **options: Any) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=200, **options)
    return _uri(content)


def _uri(png: io.BytesIO) -> str:
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
