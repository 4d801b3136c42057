"""RTK's CPU projectors on the first frame of a scan with an untilted detector.

RTK turns its scanner about y, with the source at +z, so our (x, y, z) are its (x, −z, y).
"""

import itk
import numpy as np
from itk import RTK

_IMAGE = itk.Image[itk.F, 3]


def geometry(scan):
    side, lift = -scan.axis_offset, -(scan.volume_height or 0)
    source, height = scan.source_distance, lift + (scan.detector_height or 0)
    orbit = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in scan.angles[0]:
        length = source + scan.detector_distance
        orbit.AddProjection(source, length, -float(angle), side, height, 0, 0, side, lift)
    return orbit


def _centred(array, spacing):
    image = itk.image_from_array(np.ascontiguousarray(array, np.float32))
    image.SetSpacing(spacing)
    image.SetOrigin(
        [(1 - n) * step / 2 for n, step in zip(array.shape[::-1], spacing, strict=True)]
    )
    return image


def _volume(scan, array):
    return _centred(array.transpose(1, 0, 2)[::-1], [scan.pixel_size] * 3)


def _stack(scan, array):
    pitches = [scan.detector_pitch, scan.row_pitch or scan.detector_pitch, 1]
    return _centred(array.transpose(1, 0, 2), pitches)


def _filter(kind, scan, blank, given):
    step = kind[_IMAGE, _IMAGE].New()
    step.SetInput(0, blank)
    step.SetInput(1, given)
    step.SetGeometry(geometry(scan))
    return step


def forward_filter(scan, volume):
    blank = _stack(scan, np.zeros(scan.sinogram.shape[1:]))
    return _filter(RTK.JosephForwardProjectionImageFilter, scan, blank, _volume(scan, volume))


def back_filter(scan, sinogram, *, matched=True):
    kind = RTK.JosephBackProjectionImageFilter if matched else RTK.BackProjectionImageFilter
    return _filter(kind, scan, _volume(scan, np.zeros(scan.image_shape)), _stack(scan, sinogram))


def project(scan, volume):
    step = forward_filter(scan, volume)
    step.Update()
    return itk.array_from_image(step.GetOutput()).transpose(1, 0, 2)
