"""Draw a result: frames, flow, convergence and lambda as PNG, or frames and flow as GIF."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("input", type=Path, help="a result, as .npz, NeXus or an .h5 store")
    add(
        "-o", "--output", type=Path, metavar="FILE", help=".png or .gif; default: the input as .png"
    )
    add("--frames", type=int, nargs="+", metavar="N", help="those in a PNG; default: up to six")
    add("--origin", choices=["lower", "upper"], default="lower", help="where row 0 is drawn")


def run(options: argparse.Namespace) -> None:
    """Write the picture."""
    from cil_mmgksof.io import read_result, store
    from cil_mmgksof.io.atomic import check_output, replacing
    from cil_mmgksof.io.results import stored_kind
    from cil_mmgksof.plots import plot_result, save_animation

    output = options.output or options.input.with_suffix(".png")
    check_output(output, suffixes=[".png", ".gif"], inputs=[options.input])
    middle = None
    if stored_kind(options.input) == store.KIND:  # Only the slice that is drawn need fit in memory.
        middle = store.describe(options.input)["shape"][1] // 2
    result = read_result(options.input, slices=middle)
    if output.suffix.lower() == ".png":
        figure = plot_result(result, frames=options.frames, origin=options.origin)
        with replacing(output) as partial:
            figure.savefig(partial, format="png")
    elif options.frames:
        raise ValueError("--frames is for a PNG; a GIF shows every frame")
    else:
        save_animation(output, {"images": result.images}, flow=result.flow, origin=options.origin)
    print(f"wrote {output}")
