import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from balls import ball_seen_by_cil, ball_seen_by_scan
from matfiles import project

from cil_mmgksof.io import read
from cil_mmgksof.io.readers.nexus import DATA

DEGREES = np.array([0, 31, 77, 140, 205, 290.0])
FAN = {"source_position": [0, -60], "detector_position": [0, 30]}
TURNED = {
    "source_position": [4, 60],
    "detector_position": [1, -30],
    "detector_direction_x": [30, -1],
}


def saved(data, folder, **options):
    from cil.io import NEXUSDataWriter

    NEXUSDataWriter(data, str(folder / "scan.nxs"), **options).write()
    return folder / "scan.nxs"


@pytest.mark.cil
@pytest.mark.parametrize(
    ("system", "angles", "origin", "labels"),
    [
        ({}, {}, "bottom-left", "channel angle horizontal"),
        ({"rotation_axis_position": [2.5, 1]}, {}, "top-right", "horizontal channel angle"),
        ({"ray_direction": [1, 2]}, {"initial_angle": 25}, "top-left", "angle channel horizontal"),
        (FAN, {"angle_unit": "radian", "initial_angle": 0.4}, "bottom-right", None),
        (FAN | {"rotation_axis_position": [-2, 3]}, {}, "bottom-left", "angle horizontal channel"),
        (TURNED, {}, "bottom-left", None),
    ],
)
def test_a_file_means_what_it_means_to_cil(tmp_path, system, angles, origin, labels):
    from cil.framework import AcquisitionGeometry
    from cil.io import NEXUSDataReader
    from cil.plugins.astra import ProjectionOperator

    fan = "source_position" in system
    create = AcquisitionGeometry.create_Cone2D if fan else AcquisitionGeometry.create_Parallel2D
    geometry = create(**system).set_panel(40, 0.8, origin=origin).set_channels(2)
    geometry.set_angles(np.deg2rad(DEGREES) if "angle_unit" in angles else DEGREES, **angles)
    data = geometry.allocate(0)
    data.fill(np.random.default_rng(0).random(data.shape) * np.hanning(40))
    if labels:
        data.reorder(labels.split())
    path = saved(data, tmp_path)

    scan, theirs = read(path), NEXUSDataReader(str(path)).read()
    theirs.reorder("astra")
    np.testing.assert_array_equal(scan.sinogram, theirs.array)
    grid = theirs.geometry.get_ImageGeometry()
    assert scan.image_shape == grid.shape[1:]
    assert scan.pixel_size == pytest.approx(grid.voxel_size_x, rel=0.01)

    grid.voxel_size_x = grid.voxel_size_y = scan.pixel_size
    images, (y, x) = grid.allocate(0), np.mgrid[:40, :40]
    images.fill(np.array([np.exp(-((y - 13) ** 2 + (x - at) ** 2) / 18) for at in (16, 26)]))
    expected = ProjectionOperator(grid, theirs.geometry, device="cpu").direct(images).array
    assert np.linalg.norm(project(scan, images.array) - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.cil
@pytest.mark.filterwarnings("ignore:every angle is")
@pytest.mark.parametrize(("channels", "views"), [(1, 6), (3, 1)])
def test_axes_that_cil_drops_come_back(tmp_path, channels, views):
    from cil.framework import AcquisitionGeometry

    geometry = AcquisitionGeometry.create_Parallel2D().set_panel(5).set_channels(channels)
    data = geometry.set_angles(DEGREES[:views]).allocate("random")
    scan = read(saved(data, tmp_path, compression="uint16"))
    np.testing.assert_allclose(scan.sinogram, data.array.reshape(channels, views, 5), atol=1e-4)


@pytest.mark.cil
@pytest.mark.parametrize("origin", ["bottom-left", "top-left"])
def test_slices_of_a_volume_count_from_the_bottom(tmp_path, origin):
    from cil.framework import AcquisitionGeometry

    geometry = AcquisitionGeometry.create_Parallel3D(rotation_axis_position=[1.5, 0, 0])
    data = geometry.set_panel((5, 4), origin=origin).set_angles(DEGREES).set_channels(2)
    data = data.allocate("random")
    path = saved(data, tmp_path)
    expected = data.array.transpose(0, 2, 1, 3)[:, :: -1 if "top" in origin else 1]
    whole = read(path)
    assert (whole.image_shape, whole.axis_offset) == ((4, 5, 5), 1.5)
    np.testing.assert_array_equal(whole.sinogram, expected)
    np.testing.assert_array_equal(read(path, slices=range(1, 4)).sinogram, expected[:, 1:4])
    np.testing.assert_array_equal(read(path, slices=1).sinogram, expected[:, 1])


@pytest.mark.cil
def test_a_tilt_is_refused_unless_it_is_within_a_pixel(tmp_path):
    from cil.framework import AcquisitionGeometry

    geometry = AcquisitionGeometry.create_Parallel3D(rotation_axis_direction=[1, 0, 80])
    path = saved(geometry.set_panel((120, 4)).set_angles(DEGREES).allocate(0), tmp_path)
    with pytest.raises(ValueError, match=r"tilted .* 0\.75 pixels .* bin it 2 times"):
        read(path)
    assert read(path, binning=2).bins == 60


@pytest.mark.cil
@pytest.mark.parametrize("origin", ["bottom-left", "top-right"])
@pytest.mark.parametrize("up", [1, -1])
def test_a_cone_beam_means_what_it_means_to_cil(tmp_path, origin, up):
    from cil.framework import AcquisitionGeometry

    rays = AcquisitionGeometry.create_Cone3D(
        [4, 60, -1], [1, -30, 2], [30, -1, 0], [0, 0, up], rotation_axis_position=[2, 1, 0.5]
    )
    rays.set_panel((20, 14), (0.8, 1.2), origin=origin).set_angles(DEGREES, initial_angle=25)
    data = rays.allocate(0)
    data.fill(ball_seen_by_cil(rays))
    path = saved(data, tmp_path)
    for scan in (read(path), read(path, angles=DEGREES), read(path, slices=range(3, 9))):
        np.testing.assert_allclose(scan.sinogram[0], ball_seen_by_scan(scan, 1.5), atol=2e-3)
    grid, scan = rays.get_ImageGeometry(), read(path)
    assert scan.pixel_size == pytest.approx(grid.voxel_size_x, rel=0.01)
    assert (scan.image_shape, scan.volume_height) == ((21, 20, 20), 1.5)


@pytest.mark.cil
def test_rows_of_another_pitch_keep_the_volume_in_proportion(tmp_path):
    from cil.framework import AcquisitionGeometry

    rays = AcquisitionGeometry.create_Parallel3D().set_panel((8, 3), (0.5, 1)).set_angles(DEGREES)
    with pytest.warns(UserWarning, match="voxels are cubes"):
        scan = read(saved(rays.allocate(0), tmp_path))
    assert (scan.image_shape, scan.pixel_size, scan.axis_is_stated) == ((3, 4, 4), 1, False)


def test_the_layout_of_early_cil(tmp_path):
    with h5py.File(tmp_path / "old.nxs", "w") as file:
        file["entry1/tomo_entry/data/rotation_angle"] = DEGREES
        file.create_dataset(DATA, data=np.ones((6, 5))).attrs.update(
            data_type="AcquisitionData",
            geom_type="cone",
            dim0="angle",
            dim1="horizontal",
            pixel_size_h=0.3,
            dist_source_center=60,
            dist_center_detector=30,
        )
    scan = read(tmp_path / "old.nxs")
    assert (scan.source_distance, scan.detector_distance, scan.detector_tilt) == (60, 30, 0)
    assert scan.pixel_size == pytest.approx(0.2)


def test_the_gel_scan_matches_the_published_picture_of_its_end(public_data):
    scan = read(public_data("gel/data_18.nxs"), image_shape=(256, 256))
    last = replace(scan, sinogram=scan.sinogram[-1:], angles=scan.angles[-1:])
    with h5py.File(public_data("gel/FBP_post_scan.nxs")) as file:
        image = file[DATA][()]
    poses = [np.rot90(side, turns) for side in (image, image.T) for turns in range(4)]
    misfits = [np.linalg.norm(project(last, [pose]) - last.sinogram) for pose in poses]
    # The picture has the source at +y, as stored. CIL now turns that to −y, and so do we.
    assert np.argmin(misfits) == 2
    assert min(misfits) < 0.03 * np.linalg.norm(last.sinogram)
    with pytest.raises(ValueError, match="images, not measurements"):
        read(public_data("gel/FBP_post_scan.nxs"))


@pytest.mark.cil
@pytest.mark.parametrize("origin", ["bottom-left", "top-left"])
@pytest.mark.parametrize("slices", [None, 0, range(1, 3)])
def test_a_flat_has_its_rows_in_the_order_of_the_file(tmp_path, origin, slices):
    from cil.framework import AcquisitionGeometry

    geometry = AcquisitionGeometry.create_Parallel3D().set_panel((5, 3), origin=origin)
    data = geometry.set_angles(DEGREES).allocate(0)
    data.reorder(["angle", "vertical", "horizontal"])
    flat = np.arange(1, 16, dtype="f4").reshape(3, 5)
    data.fill(np.tile(flat / 2, (len(DEGREES), 1, 1)))
    np.save(tmp_path / "flat.npy", flat)
    scan = read(saved(data, tmp_path), flat=tmp_path / "flat.npy", slices=slices)
    np.testing.assert_allclose(scan.sinogram, np.log(2), rtol=1e-5)


def test_units_and_the_time_between_channels_where_a_file_has_them(public_data, tmp_path):
    path = shutil.copyfile(public_data("gel/data_18.nxs"), tmp_path / "a.nxs")
    assert (read(path).length_unit, read(path).times, read(path).axis_is_stated) == (None, None, 0)
    with h5py.File(path, "r+") as file:
        file[DATA].attrs["channel_spacing"] = 2.5
        file["entry1/tomo_entry/config/detector/position"].attrs["units"] = "mm"
    assert (read(path).length_unit, read(path).frame_times[2]) == ("mm", 5)


@pytest.mark.cil
@pytest.mark.parametrize("origin", ["bottom-left", "top-right"])
@pytest.mark.parametrize(("rows", "axis"), [(-1, 1), (1, -1), (-1, -1)])
def test_a_parallel_beam_may_have_its_rows_or_its_axis_downwards(tmp_path, rows, axis, origin):
    from cil.framework import AcquisitionGeometry

    from cil_mmgksof import to_scan

    rays = AcquisitionGeometry.create_Parallel3D(
        ray_direction=[0.2, 1, 0],
        detector_direction_y=[0, 0, rows],
        rotation_axis_position=[1.5, 0, 0],
        rotation_axis_direction=[0, 0, axis],
    )
    data = rays.set_panel((8, 4), origin=origin).set_angles(DEGREES).allocate(0)
    data.fill(np.random.default_rng(0).random(data.shape) * np.hanning(8))
    scan, right = read(saved(data, tmp_path)), to_scan(data)  # which CIL's own alignment turns
    np.testing.assert_array_equal(scan.sinogram, right.sinogram)
    np.testing.assert_allclose(scan.angles, right.angles)
    for name in ("detector_tilt", "axis_offset"):
        assert getattr(scan, name) == pytest.approx(getattr(right, name), abs=1e-5)
