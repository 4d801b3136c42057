"""The Helsinki emoji. By default, the paper's problem: 33 frames with 10 of their 30 views."""

from argparse import Namespace

from common import Split, make_parser, run

from cil_mmgksof import download, read, thin_views

URL = "https://zenodo.org/record/1183532/files/DataDynamic_128x30.mat"
CREDIT = "Meaney, Purisha and Siltanen, arXiv 1802.09397"


def load(options: Namespace) -> Split:
    """Keep the same views in every frame, as the paper does."""
    return thin_views(read(options.file or download(URL)), views=options.views, interlace=False)


if __name__ == "__main__":
    run("emoji", make_parser(__doc__, views=10), load, credit=CREDIT, origin="upper")
