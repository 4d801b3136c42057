"""The memory that a run takes, against its limits and its forecast."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from cil_mmgksof import Settings, phantoms, reconstruct
from cil_mmgksof.cost import scan_bytes

SETTINGS = Settings(quick=True, repairs=(), max_iterations=42)  # long enough to find a flow


def balls(side, views):
    angles = phantoms.schedule("golden", frames=10, views=views, arc=360)
    shape = (side,) * 3
    return phantoms.simulate(
        phantoms.spheres, image_shape=shape, angles=angles, beam="cone", oversampling=1
    ).scan


def traced_peak(scan):
    reconstruct(replace(scan, image_shape=(8, 8, 8)), settings=SETTINGS)  # Compiling takes memory.
    tracemalloc.start()
    try:
        reconstruct(scan, settings=SETTINGS)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("timed", [False, True])
def test_a_quick_run_needs_less_than_100_bytes_a_voxel(timed):
    # Three views of this cube are as many measurements a voxel as twenty of a cube of 256.
    scan = replace(balls(40, 3), times=np.arange(30.0).reshape(10, 3) if timed else None)
    peak = traced_peak(scan)
    assert peak < 100 * 10 * 40**3
    assert peak < scan_bytes(scan, SETTINGS) < 1.2 * peak


def test_the_forecast_counts_the_measurements():
    scan = balls(24, 30)
    peak = traced_peak(scan)
    assert peak < scan_bytes(scan, SETTINGS) < 1.2 * peak
