"""Scans of a texture under a known motion, each view at a time of its own, with the true flow."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cil_mmgksof import Scan, phantoms
from cil_mmgksof.metrics import endpoint_error, relative_error


def texture(*places):
    """A ball of grains, in two or three dimensions, with coordinates from -1 to 1."""
    waves = np.random.default_rng(3).uniform(-9, 9, (7, len(places)))
    pattern = sum(np.sin(n + sum(map(np.multiply, wave, places))) for n, wave in enumerate(waves))
    return (0.65 + 0.35 * np.tanh(2 * pattern)) * (sum(each**2 for each in places) < 0.7**2)


# A motion says where the material at a place was at time 0; time counts frames.


def at_rest(t, *places):
    return places


def turning(degrees, drift=0.0):
    def origin(t, y, x):
        turned = (x - drift * t + 1j * y) * np.exp(-1j * np.deg2rad(degrees * t))
        return turned.imag, turned.real

    return origin


def squeezing(t, y, x):
    return y * (1 + 0.04 * t), (x + 0.02 * t * y) / (1 + 0.02 * t)


def slipping(t, y, x):
    return y, x - 0.025 * t * np.tanh(y / 0.12)


def rising(t, z, y, x):
    return z - 0.05 * (t - 2), y * (1 + 0.03 * t), x


class Carried(NamedTuple):
    scan: Scan
    truth: np.ndarray
    flow: np.ndarray

    def errors(self, result):
        """The relative errors of the images, and of the flow inside the object."""
        inside = self.truth[:-1] > 0.2
        miss, speed = (
            endpoint_error(f, truth=self.flow, where=inside) for f in (result.flow, 0 * self.flow)
        )
        return relative_error(result.images, truth=self.truth), miss / (speed or 1)


def carried(origin, *, space=(40, 40), frames=6, views=8, times=None, change=None, **options):
    if times is None:
        times = np.arange(frames)[:, None] + (np.arange(views) + 0.5) / views - 0.5
    angles = phantoms.schedule("golden", frames=len(times), views=times.shape[1])

    def simulated(moments, angles, **options):
        def phantom(t, *places):
            moment = moments[round(t)]
            values = texture(*origin(moment, *places))
            return change(moment, values, *places) if change else values

        lone = np.reshape(angles, (-1, 1))
        duration = len(moments) - 1
        return phantoms.simulate(
            phantom, image_shape=space, angles=lone, duration=duration, oversampling=2, **options
        )

    scan = simulated(times.ravel(), angles, **options).scan
    sinogram = np.moveaxis(
        scan.sinogram[..., 0, :].reshape(*times.shape, *scan.sinogram.shape[1:-2], -1), 1, -2
    )
    means = times.mean(axis=1)
    flow = np.array([true_flow(origin, now, later, space) for now, later in pairwise(means)])
    whole = replace(scan, sinogram=sinogram, angles=angles, times=times)
    return Carried(whole, simulated(means, 0 * means).truth, flow)


def true_flow(origin, now, later, space):
    """Solve origin(later, x + s) = origin(now, x) for s, in pixels, by Newton's method."""
    grid = np.array(np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in space), indexing="ij"))
    nudges, reached = 1e-6 * np.eye(len(space)).reshape(len(space), -1, *[1] * len(space)), grid
    for _ in range(8):
        source = np.array(origin(later, *reached))
        jacobian = np.array([origin(later, *(reached + each)) - source for each in nudges]) / 1e-6
        reached = (
            reached
            + np.linalg.solve(jacobian.T, (origin(now, *grid) - source).T[..., None])[..., 0].T
        )
    return (reached - grid) * np.reshape(space, nudges.shape[1:]) / 2
