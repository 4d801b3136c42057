"""--reference-scan, with each kind of file."""

from pathlib import Path

import discs
import numpy as np
import pytest
import tifffile

from cil_mmgksof import Settings, join_frames, read_result, reconstruct, write

RUN = "reconstruct few.npz -o out.npz --iterations 5 --quiet"
SHORT = Settings(max_iterations=5)


@pytest.fixture(autouse=True)
def files(folder_with_a_scan):
    write("few.npz", discs.sparse_scan())
    write("before.npz", discs.dense_scan())


@pytest.mark.parametrize(
    "option",
    ["before.npz", "views.npy --reference-angles 0:180", "image.npy", "image.tif", "result.h5"],
)
def test_the_command_gives_what_python_does(command, option):
    dense = discs.dense_scan()
    np.save("views.npy", dense.sinogram[0])
    np.save("image.npy", discs.image())
    tifffile.imwrite("image.tif", discs.image())
    write("result.h5", result := reconstruct(dense, settings=Settings(max_iterations=30)))
    status, _, errors = command(f"{RUN} --reference-scan {option}")
    assert status == 0
    assert any(line.startswith("note: the reference scan matches") for line in errors)
    given = {"image": discs.image(), "result": result}.get(option.partition(".")[0], dense)
    expected = reconstruct(discs.sparse_scan(), settings=SHORT, reference_scan=given)
    np.testing.assert_allclose(read_result("out.npz").images, expected.images, atol=1e-4)
    assert "note: the reference scan matches" in command("info out.npz")[1]


def test_one_that_does_not_match_is_a_warning(command):
    np.save("image.npy", discs.image().clip(0, 0.05))
    status, _, errors = command(f"{RUN} --reference-scan image.npy")
    assert status == 0
    assert sum(line.startswith("warning: the reference scan does not") for line in errors) == 1


def test_a_checkpoint_knows_its_reference(command):
    write("other.npz", discs.dense_scan(seed=1))
    line = f"{RUN} --checkpoint state.npz"
    command(f"{line} --reference-scan before.npz")
    assert "has a reference scan" in command(line)[2][-1]
    assert "has another reference scan" in command(f"{line} --reference-scan other.npz")[2][-1]
    assert command(f"{line} --reference-scan before.npz --iterations 9")[0] == 0
    whole = reconstruct(
        discs.sparse_scan(), settings=Settings(max_iterations=9), reference_scan=discs.dense_scan()
    )
    np.testing.assert_array_equal(read_result("out.npz").images, whole.images)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--reference-scan absent.npz", "absent.npz: No such file"),
        ("--reference-angles 0:180", "needs --reference-scan"),
        ("--reference-scan views.npy", "needs its angles"),
        ("--reference-scan before.npz -o before.npz --overwrite", "before.npz"),
    ],
)
def test_refusals(command, options, message):
    np.save("views.npy", discs.dense_scan().sinogram[0])
    before = Path("before.npz").read_bytes()
    status, _, errors = command(f"{RUN} {options}")
    assert (status, Path("before.npz").read_bytes()) == (1, before)
    assert message in errors[-1]


def test_info_counts_the_live_views(command):
    write("joined.npz", join_frames([discs.dense_scan(), discs.sparse_scan()]))
    assert "frames: 4, each with 10 to 72 views" in command("info joined.npz")[1]
