"""Results made by hand, with every field filled."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from cil_mmgksof.repair.misfit import Fit
from cil_mmgksof.result import Result
from cil_mmgksof.scan.findings import Finding
from cil_mmgksof.selection.evidence import Candidate, Choice
from cil_mmgksof.settings import Settings


def bare_result(images, flow, **fields):
    return Result(
        images=np.asarray(images, np.float32),
        flow=np.asarray(flow, np.float32),
        settings=Settings.paper(noise_norm=0.25),
        converged=True,
        stop_reason="λ settled",
        noise_norm=0.25,
        history={name: 1 / np.arange(1.0, 7) for name in ("parameter", "residual", "objective")},
        **fields,
    )


def full_result(shape=(3, 4, 5), **changes):
    frames, *space = shape
    rng = np.random.default_rng(0)
    tried = (
        Candidate(name="default", error=0.25, kept=True),
        Candidate(
            name="λ × 2", error=0.5, kept=False, standard_error=0.02, gain=-1.0, gain_error=0.1
        ),
    )
    result = bare_result(
        rng.random(shape),
        rng.random((frames - 1, len(space), *space)),
        pixel_size=0.05,
        times=1 + 2.5 * np.arange(frames) ** 2,
        length_unit="µm",
        time_unit="s",
        findings=(
            Finding(fault="axis", message="moved by 1.5 bins", values={"bins": np.float32(1.5)}),
            Finding(fault="rings", message="rings were left", mended=False),
        ),
        choice=Choice(candidates=tried, chosen={"motion": True}, summary="motion helped"),
        fit=Fit(
            ratio=1.25,
            by_view=rng.random(2 * frames),
            by_bin=rng.random(7),
            residual=rng.standard_normal((2 * frames, 7), np.float32),
            cause="the beam drifts",
        ),
    )
    return replace(result, **changes)


def assert_same_result(found, expected):
    first, second = (
        vars(each) | {"fit": each.fit and vars(each.fit)} for each in (found, expected)
    )
    np.testing.assert_equal(first, second)
    assert type(found.images) is type(found.flow) is np.ndarray


def grains(space, seed=0):
    noise = gaussian_filter(np.random.default_rng(seed).standard_normal(space), 1.5, mode="wrap")
    return 0.65 + 0.35 * np.tanh(2 * noise / noise.std())


def stretching(space, rates, *, frames=3, **changes):
    """Grains that stretch about the first pixel, along each axis by the factor 1 + rate a frame."""
    at, factors = np.indices(space), 1 + np.reshape(rates, (-1, *[1] * len(space)))
    images = [map_coordinates(grains(space), at / factors**n, mode="mirror") for n in range(frames)]
    flow = np.array([at * (factors - 1)] * (frames - 1), np.float32)
    return full_result((frames, *space), images=np.array(images, np.float32), flow=flow, **changes)
