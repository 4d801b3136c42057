"""The command, as ``python -m cil_mmgksof``."""

from cil_mmgksof.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
