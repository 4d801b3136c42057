"""The STEMPO phantom: one scan of eight turns, cut by default into frames of half a turn."""

from argparse import Namespace

from common import Split, make_parser, run

from cil_mmgksof import cut_frames, download, read, thin_views

URL = "https://zenodo.org/record/8239013/files/stempo_seq8x45_2d_b8.mat"
CREDIT = "Heikkilä, arXiv 2209.12471"


def load(options: Namespace) -> Split:
    """Cut frames that do not overlap, so that no frame has seen another's left-out views."""
    scan = read(options.file or download(URL))
    return thin_views(cut_frames(scan, views=options.views_per_frame), views=options.views)


if __name__ == "__main__":
    parser = make_parser(__doc__, views=12)
    parser.add_argument("--views-per-frame", type=int, default=24, help="before any are left out")
    run("stempo", parser, load, credit=CREDIT)
