import importlib.util
import re
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from balls import ball_seen_by_cil, ball_seen_by_scan

from cil_mmgksof.io import read

NIKON = {"Name": "ball", "InputFolderName": "", "SrcToObject": 40, "SrcToDetector": 100}
NIKON |= {"DetectorPixelsX": 20, "DetectorPixelsY": 15, "DetectorPixelSizeX": 1.1}
NIKON |= {"DetectorPixelSizeY": 0.9, "ObjectOffsetX": 0.7, "Projections": 6, "InitialAngle": 10}
NIKON |= {"AngularStep": 60, "WhiteLevel": 60000, "Units": "mm"}


def with_images(path):
    from cil.io import NikonDataReader

    for view, image in enumerate(ball_seen_by_cil(NikonDataReader(str(path)).get_geometry())):
        white = float(re.search(r"WhiteLevel=(\d+)", path.read_text())[1])
        tifffile.imwrite(path.parent / f"ball_{view + 1:04}.tif", np.uint16(white * np.exp(-image)))
    return path


@pytest.fixture
def nikon(tmp_path):
    lines = ["[XTekCT]", *(f"{key}={value}" for key, value in NIKON.items())]
    (tmp_path / "ball.xtekct").write_bytes("\r\n".join(lines).encode())
    return tmp_path / "ball.xtekct"


@pytest.mark.cil
def test_a_nikon_scan_means_what_it_means_to_cil(nikon):
    whole = read(with_images(nikon))
    assert (whole.length_unit, whole.source_distance, whole.row_pitch) == ("mm", 40, 0.9)
    for options in ({}, {"angles": "0:360"}, {"slices": range(7, 8)}, {"slices": range(14, 15)}):
        scan = read(nikon, **options)
        np.testing.assert_allclose(scan.sinogram[0], ball_seen_by_scan(scan, 0), atol=1e-3)
    np.testing.assert_array_equal(read(nikon, slices=7).sinogram, whole.sinogram[:, 7])
    assert read(nikon, binning=3).sinogram.shape == (1, 5, 6, 6)


@pytest.mark.cil
def test_a_nikon_scan_is_found_by_its_bare_name(nikon, monkeypatch):
    monkeypatch.chdir(with_images(nikon).parent)
    np.testing.assert_array_equal(read(nikon.name).sinogram, read(nikon).sinogram)


@pytest.mark.cil
def test_missing_nikon_images_are_one_error(nikon):
    with pytest.raises(ValueError, match="CIL's reader cannot open it"):
        read(nikon)
    (with_images(nikon).parent / "ball_0003.tif").unlink()
    with pytest.raises(ValueError, match=r"ball\.xtekct"):
        read(nikon)


@pytest.mark.cil
def test_a_real_xtekct_file_with_a_smaller_detector(public_data, tmp_path):
    real = public_data("nikon/balls_ivan 2.xtekct")
    (path := tmp_path / "a.xtekct").write_bytes(real.read_bytes().replace(b"=2000", b"=20"))
    assert read(with_images(path)).pixel_size == pytest.approx(0.03440985)
    with pytest.raises(ValueError, match="17 angles for 16 views"):
        read(path, angles=real.with_suffix(".ang"))


def test_without_cil_the_message_says_how_to_get_it(nikon):
    code = "import sys; sys.modules['cil'] = None; from cil_mmgksof.cli import main; main()"
    run = subprocess.run([sys.executable, "-c", code, "info", nikon], capture_output=True)
    assert re.fullmatch(rb"error: .* Nikon file.* -c ccpi cil\s*", run.stderr)


@pytest.mark.cil
@pytest.mark.skipif(bool(importlib.util.find_spec("dxchange")), reason="dxchange is installed")
def test_a_zeiss_file_names_the_package_that_it_needs(tmp_path):
    (tmp_path / "a.txrm").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    with pytest.raises(ModuleNotFoundError, match=r"Zeiss file.* dxchange"):
        read(tmp_path / "a.txrm")
