"""HelTomo structs, in which the University of Helsinki publishes fan-beam scans."""

import warnings
from typing import Any

import numpy as np

from cil_mmgksof.io.loading import Fields, log


def is_heltomo(variable: Any) -> bool:
    """Return whether a MATLAB variable is a HelTomo struct, or an array of them."""
    first = variable[0] if isinstance(variable, list) and variable else variable
    return isinstance(first, dict) and {"sinogram", "parameters"} <= set(first)


def read_heltomo(name: str, variable: Any) -> Fields:
    """Return the fields of one struct, which is one frame, or of an array with one a frame."""
    log.info("format: MATLAB, with the HelTomo struct %s", name)
    structs = variable if isinstance(variable, list) else [variable]
    sinograms, angles = zip(*map(_measurements, structs), strict=True)
    geometry, *others = (_geometry(name, struct["parameters"]) for struct in structs)
    if len({sinogram.shape for sinogram in sinograms}) > 1 or any(g != geometry for g in others):
        raise ValueError(f"the frames of {name} differ in size or geometry")
    if name.startswith("GelPhantom") and name != "GelPhantomData_b4":
        warnings.warn(
            "check the detector pitch: this data set's b4 file stores half the true one",
            stacklevel=4,
        )
    # HelTomo's angles are ASTRA's, which turn the other way.
    return geometry | {"sinogram": np.stack(sinograms), "angles": 0.0 - np.stack(angles)}


def _measurements(struct: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    sinogram, parameters = np.atleast_2d(struct["sinogram"]), struct["parameters"]
    if sinogram.ndim > 2:
        raise ValueError("it is a cone-beam volume; use the data set's 2D file, or MMGKSOF in CIL")
    angles = np.ravel(_parameter(parameters, "angles")).astype(float)
    shape = len(angles), int(_parameter(parameters, "numDetectorsPost", "numDetectors"))
    if sinogram.shape != shape:
        raise ValueError(
            f"its parameters give {shape[0]} angles and {shape[1]} detectors, "
            f"but its sinogram has shape {sinogram.shape}"
        )
    return sinogram, angles


def _geometry(name: str, parameters: dict[str, Any]) -> Fields:
    source = float(_parameter(parameters, "distanceSourceOrigin"))
    span = float(_parameter(parameters, "distanceSourceDetector"))
    if name == "GelPhantomData_b4":
        log.info("detector pitch: twice the stored pixelSize, which is known to be wrong")
        pitch = 2 * float(_parameter(parameters, "pixelSize"))
    else:
        effective = _parameter(parameters, "effectivePixelSizePost", "effectivePixelSize")
        pitch = float(effective) * span / source
    return {"source_distance": source, "detector_distance": span - source, "detector_pitch": pitch}


def _parameter(parameters: dict[str, Any], *names: str) -> Any:
    for name in names:
        if name in parameters:
            return parameters[name]
    raise ValueError(f"its HelTomo parameters lack {names[0]}")
