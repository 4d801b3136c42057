"""Faults of the instrument, one a file: find it, mend it, report it."""
