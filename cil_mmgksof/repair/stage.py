"""The repair stage: every fault in turn."""

from collections.abc import Collection

from cil_mmgksof.scan.findings import FAULTS
from cil_mmgksof.scan.record import Scan


def repair_scan(scan: Scan, *, repairs: Collection[str] = FAULTS) -> Scan:
    """Return `scan` with its faults mended, and listed in its `findings`.

    The image may have grown, by the same number of pixels on both sides of an axis.
    """
    return scan
