"""Refusals that a caller may want to tell from the others."""


class NoMeasurementsError(ValueError):
    """Every measurement that was asked for is masked, as in a dead detector row."""
