"""The Helsinki gel phantom, as MAT or as CIL's NeXus. By default, 17 frames with 9 views."""

from argparse import Namespace

from common import Split, make_parser, run

from cil_mmgksof import download, read, thin_views

URL = "https://zenodo.org/record/3696817/files/GelPhantomData_b4.mat"
CREDIT = "Heikkilä et al., arXiv 2003.02841"


def load(options: Namespace) -> Split:
    """Keep different views in neighbouring frames."""
    return thin_views(read(options.file or download(URL)), views=options.views)


if __name__ == "__main__":
    run("gel", make_parser(__doc__, views=9), load, credit=CREDIT)
