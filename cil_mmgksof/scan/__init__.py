"""Measurements: the scan record, its geometry and projectors, framing and noise."""
