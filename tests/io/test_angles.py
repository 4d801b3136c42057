import numpy as np
import pytest

from cil_mmgksof.io import read

EXPECTED = [0, 22.5, -45, 167.25]


@pytest.fixture
def angles_in(tmp_path):
    def parse(text, encoding="utf-8", frames=1):
        np.savez(tmp_path / "scan.npz", sinogram=np.ones((frames, 4, 3)))
        (tmp_path / "angles.txt").write_bytes(text.encode(encoding))
        return read(tmp_path / "scan.npz", angles=tmp_path / "angles.txt").angles

    return parse


@pytest.mark.parametrize(
    "text",
    [
        "0\n22.5\n-45\n167.25",
        "0\r22.5\r-45\r167.25\r\r",
        "0 22.5\t-45   1.6725e2\n",
        "0,22.5,-45,167.25,\n",
        "[0, 22.5, -45, 167.25]",
        "0;22,5;-45;167,25\r\n",
        "0, 22,5, -45, 167,25",
        "0,0\n22,5\n-45,0\n167,25\n",
        '"0","22,5","-45","167,25"',
        "Scan 12, 3 May\n\nangle\n0\n22.5 # repeated\n\n−45\n167.25\n",
        "Winkel [°];\n0°;\n22,5°;\n-45°;\n167,25°;\n;\n",
        "Angle, deg\n0\n22,5\n-45\n167,25\n",
        'file,angle,note\n,deg,\na.tif,0,"slow, wet"\nb.tif,22.5,\nc.tif,-45,\nd.tif,167.25,\n',
        "# view theta\n  7   0\n  8   22.5\n  9   -45\n 11   167.25\n",
        "0 0\n1 22.5\n2 -45\n3 167.25\n",
        "time;theta;current\n0,5;0;9\n1;22,5;9\n1,5;-45;9\n2;167,25;9\n",
        "view,angle (deg)\n1,0\n2,22.5\n3,-45\n4,167.25\n",
    ],
)
def test_the_ways_that_people_save_angles(angles_in, text):
    np.testing.assert_array_equal(angles_in(text), [EXPECTED])


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("header", ["", "angle (°)\r\n"])
def test_encodings(angles_in, encoding, header):
    found = angles_in(header + "0\r\n22.5\r\n-45\r\n167.25\r\n", encoding)
    np.testing.assert_array_equal(found, [EXPECTED])


def test_frames_share_a_list_or_have_their_own(angles_in):
    own = [[0, 10, 20, 30], [5, 15, 25, 35]]
    np.testing.assert_array_equal(angles_in("0 10 20 30", frames=2), [own[0]] * 2)
    np.testing.assert_array_equal(angles_in("0,10,20,30\n5,15,25,35", frames=2), own)
    np.testing.assert_array_equal(angles_in("0 10 20 30 5 15 25 35", frames=2), own)


def test_a_heading_may_say_radians(angles_in):
    np.testing.assert_allclose(angles_in("theta_rad\n0\n1\n2\n3"), np.rad2deg([[0, 1, 2, 3]]))


def test_a_heading_settles_what_a_comma_is(angles_in):
    rows = "0,0\n1,45\n2,90\n3,135"
    np.testing.assert_array_equal(angles_in("index,angle\n" + rows), [[0, 45, 90, 135]])
    with pytest.raises(ValueError, match="decimal marks or may part two columns"):
        angles_in(rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line"),
        ("0\n10\nn/a\n30\n40", "line 3 has 'n/a'"),
        ("0,5\n10,5\n2O,5\n30,5", "line 3 has '2O,5'"),
        ("O\n10\n20\n30", "3 angles for 4 views .'O' was taken for a header"),
        ("0 10\n20 30", "2 × 2 angles"),
        ("0 10 20\n30", "line 2 has 1 values, not 3"),
        ("angle,exposure\n0,5\n10,5\n20,5\n30,5", "decimal marks"),
    ],
)
def test_doubt_is_refused(angles_in, text, message):
    with pytest.raises(ValueError, match=f"angles.txt: .*{message}"):
        angles_in(text)


def test_a_heading_that_names_both_units_means_degrees(angles_in):
    text = "# converted from radians\nangle_deg\n0\n22.5\n-45\n167.25"
    np.testing.assert_array_equal(angles_in(text), [EXPECTED])
