import h5py
import numpy as np
import pytest
from matfiles import heltomo_struct, matrix_variables, project, save_mat
from scipy import sparse
from scipy.io import loadmat

from cil_mmgksof.io import read
from cil_mmgksof.io.storage.provenance import full_fingerprint

versions = pytest.mark.parametrize("version", [5, 7.3])


def small_problem(shape=(4, 4), frames=4, views=3, bins=5):
    rng = np.random.default_rng(0)
    blocks = [sparse.csr_matrix(rng.random((views * bins, np.prod(shape)))) for _ in range(frames)]
    images = rng.random((frames, *shape))
    return matrix_variables(blocks, images, bins), images


@versions
def test_a_matrix_file_gives_its_own_sizes_and_order(tmp_path, version):
    # 64 columns are also one frame of 8 × 8.
    variables, images = small_problem()
    scan = read(save_mat(tmp_path / "any.name", variables, version))
    assert (scan.sinogram.shape, scan.image_shape) == ((4, 3, 5), (4, 4))
    np.testing.assert_allclose(scan.sinogram[2, 1], variables["sinogram"][:, 7], rtol=1e-6)
    np.testing.assert_allclose(project(scan, images), scan.sinogram, rtol=1e-5)


def test_oblong_images_need_their_shape(tmp_path):
    variables, images = small_problem(shape=(2, 3))
    path = save_mat(tmp_path / "a.mat", variables, 5)
    with pytest.raises(ValueError, match="give the image shape"):
        read(path)
    scan = read(path, image_shape=(2, 3))
    np.testing.assert_allclose(project(scan, images), scan.sinogram, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sinogram": np.ones((5, 11))}, "60 rows, but sinogram has 55"),
        ({"sinogram": np.ones((12, 5))}, "must be bins × views"),
        ({"timesteps": 2}, "timesteps is 2, but A has 4"),
    ],
)
def test_sizes_are_checked_against_each_other(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        read(save_mat(tmp_path / "a.mat", small_problem()[0] | change, 5))


def test_a_matrix_takes_no_geometry(tmp_path):
    with pytest.raises(ValueError, match="pixel_size cannot apply"):
        read(save_mat(tmp_path / "a.mat", small_problem()[0], 5), pixel_size=2)


@pytest.mark.parametrize(("key", "value"), [("ir", 60), ("ir", 2**32 + 1), ("jc", 10**9)])
def test_indices_out_of_range_are_refused(tmp_path, key, value):
    path = save_mat(tmp_path / "a.mat", small_problem()[0], 7.3)
    with h5py.File(path, "r+") as file:
        file["A"][key][3] = value
    with pytest.raises(ValueError, match="out of range"):
        read(path)


def test_indices_out_of_range_are_refused_in_version_5(tmp_path):
    variables, _ = small_problem()
    variables["A"].indices[-1] = 10**6
    with pytest.raises(ValueError, match="out of range"):
        read(save_mat(tmp_path / "a.mat", variables, 5))


def test_pinball_truth_predicts_its_data_to_the_known_noise(public_data):
    path = public_data("pinball/data_30Time_1RandEach.mat")
    scan = read(path)
    misfit = project(scan, loadmat(path)["image"].transpose(2, 0, 1)) - scan.sinogram
    assert np.linalg.norm(misfit) == pytest.approx(11.93, abs=0.01)


@versions
@pytest.mark.parametrize("suffix", ["Post", ""])
def test_heltomo_geometry_is_that_of_its_astra_operator(tmp_path, version, suffix):
    astra = pytest.importorskip("astra")
    picture = np.zeros((24, 24), np.float32)
    picture[3:9, 5:16] = picture[14:20, 15:18] = 1
    degrees = np.arange(0, 360, 37.0)
    # HelTomo measures in effective pixels, so a bin is as wide as the magnification.
    rays = astra.create_proj_geom("fanflat", 1.5, 36, np.deg2rad(degrees), 60 / 0.5, 30 / 0.5)
    operator = astra.create_projector("strip_fanflat", rays, astra.create_vol_geom(24, 24))
    sinogram = 0.5 * astra.create_sino(picture, operator)[1]
    struct = heltomo_struct(sinogram, degrees, pixel=0.5, suffix=suffix)
    scan = read(save_mat(tmp_path / "a.mat", {"CtData": struct}, version), image_shape=(24, 24))
    assert scan.pixel_size == pytest.approx(0.5)
    predicted = project(scan, picture[::-1])  # ASTRA's row 0 is the top.
    assert np.linalg.norm(predicted - sinogram) < 0.01 * np.linalg.norm(sinogram)


@versions
@pytest.mark.parametrize(("name", "pitch"), [("series", 1.5), ("GelPhantomData_b4", 3.0)])
def test_an_array_of_structs_is_one_frame_each(tmp_path, version, name, pitch):
    structs = [heltomo_struct(np.full((2, 4), t), [t, 90], suffix="") for t in range(3)]
    scan = read(save_mat(tmp_path / "a.mat", {name: structs}, version))
    np.testing.assert_array_equal(scan.sinogram[:, 0, 0], [0, 1, 2])
    np.testing.assert_array_equal(scan.angles, [[0, -90], [-1, -90], [-2, -90]])
    assert scan.detector_pitch == pytest.approx(pitch)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"CtData": heltomo_struct(np.ones((3, 4)), [0, 90])}, "2 angles and 4 detectors"),
        ({"CtData": heltomo_struct(np.ones((2, 4, 3)), [0, 90])}, "cone-beam"),
        ({"CtData": {"sinogram": np.ones((2, 4)), "parameters": {"a": 1}}}, "lack angles"),
        ({"volume": np.ones((2, 2))}, "but has volume"),
    ],
)
def test_other_contents_are_refused(tmp_path, variables, message):
    with pytest.raises(ValueError, match=message):
        read(save_mat(tmp_path / "a.mat", variables, 5))


def test_the_htc_disc_casts_a_shadow_70_mm_wide(public_data):
    scan = read(public_data("htc2022/htc2022_ta_sparse_example.mat"))
    assert scan.sinogram.shape == (1, 121, 560)
    widths = (scan.sinogram[0] > 0.1).sum(axis=1) * scan.pixel_size
    assert widths.mean() == pytest.approx(70, abs=1)


@versions
@pytest.mark.filterwarnings("error")
def test_given_angles_mean_what_the_files_own_mean(tmp_path, version):
    degrees = np.array([0, 40, 80, 130.0])
    struct = heltomo_struct(np.ones((4, 5)), degrees)
    struct["parameters"]["distanceUnit"] = "cm"
    path = save_mat(tmp_path / "a.mat", {"CtData": struct}, version)
    np.testing.assert_array_equal(read(path, angles=degrees).angles, read(path).angles)
    with pytest.warns(UserWarning, match="turn the other way"):
        read(path, angles=-degrees)
    assert (read(path).length_unit, read(path).source_distance) == ("cm", 60)
    assert read(path, length_unit="mm").source_distance == pytest.approx(600)


@versions
def test_a_cone_beam_struct_has_columns_angles_and_rows(tmp_path, version):
    values = np.random.default_rng(0).random((5, 4, 3))
    struct = heltomo_struct(values[..., 1].T, [0, 40, 80, 130], pixel=0.5)
    fan = read(save_mat(tmp_path / "fan.mat", {"CtData": struct}, version))
    struct |= {"type": "3D", "sinogram": values}
    struct["parameters"] |= {"projectionRows": 3, "projectionCols": 5}
    path = save_mat(tmp_path / "cone.mat", {"CtData": struct}, version)
    cone = read(path)
    assert (cone.is_cone, cone.image_shape, cone.pixel_size) == (True, (3, 5, 5), 0.5)
    np.testing.assert_allclose(cone.sinogram[0], values.T, rtol=1e-6)
    assert full_fingerprint(read(path, slices=1)) == full_fingerprint(fan)
    with pytest.raises(ValueError, match="row 0 is no fan beam"):
        read(path, slices=0)
