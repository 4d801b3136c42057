"""From a detector's counts, in any of the `readers`' formats, to a `Scan`."""
