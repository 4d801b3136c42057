"""A blur that is stated on the command line."""

from dataclasses import replace

from scipy.ndimage import gaussian_filter1d

from cil_mmgksof import read_result, write
from cil_mmgksof.metrics import relative_error


def test_a_stated_blur_is_kept_out_of_the_images(command, simulation):
    scan, truth, _ = simulation
    write("soft.npz", replace(scan, sinogram=gaussian_filter1d(scan.sinogram, 1.0)))
    errors = []
    for name, option in ("a.npz", ""), ("b.npz", "--blur 1"):
        assert command(f"reconstruct soft.npz -o {name} --quick --no-repairs {option}")[0] == 0
        errors.append(relative_error(read_result(name).images, truth=truth))
    assert errors[1] < 0.7 * errors[0]


def test_a_negative_blur_is_refused(command):
    status, _, errors = command("reconstruct scan.npz -o a.npz --blur -1")
    assert status == 1
    assert "blur must be from 0" in errors[-1]
