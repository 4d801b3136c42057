"""What is left of the lead over PDHG when that too gets the data with the detector's blur undone.

    python benchmarks/sharpened.py SCAN.npz ...

Each scan has its true images in SCAN.reference.npz. It needs CIL, and takes minutes per scan.
"""

import argparse
from pathlib import Path

from cases import load
from pages import RESULTS, markdown, rewrite

from cil_mmgksof import Settings
from cil_mmgksof.plugin.baselines import compare


def row(path: Path) -> list[str]:
    """Return a scan's name, our error, tuned PDHG's, and their ratio."""
    case, methods = load(path.stem, path.parent), {"ours": Settings(error_bars=False)}
    rows = compare(case.scan, truth=case.truth, methods=methods, peers=["space-time"]).rows
    ours, theirs = (each.error for each in rows.values())
    return [case.label, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}"]


def main() -> None:
    """Rewrite the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scans", nargs="+", type=Path)
    rows = [row(path) for path in parser.parse_args().scans]
    heads = ["Case", "Ours", "Tuned PDHG, on the sharpened data", "Ours / PDHG"]
    rewrite(RESULTS, "sharpened", markdown(heads, rows))


if __name__ == "__main__":
    main()
