import argparse

import numpy as np
import pytest

from cil_mmgksof.cli.scan_options import add_scan_options, load_scan
from cil_mmgksof.io import read


@pytest.fixture
def timed(tmp_path):
    def read_back(times, frames=1, angles="0:180", **options):
        np.savez(tmp_path / "scan.npz", sinogram=np.ones((frames, 4, 3)))
        if isinstance(times, str):
            (tmp_path / "log.txt").write_text(times)
            times = tmp_path / "log.txt"
        scan = read(tmp_path / "scan.npz", angles=angles or times, times=times, **options)
        return scan.times.tolist(), scan.time_unit

    return read_back


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("0\n1.5\n2\n64", None),
        ("0 min\n1,5 min\n2 min\n64 min", "min"),
        ("angle,exposure_time,time (ms)\n0,9,0\n10,9,1.5\n20,9,2\n30,9,64", "ms"),
        ("# the scan's times\n0 1.5 2 64", None),
        ("time_s\n0\n1.5\n2\n64", "s"),
        ("a 10:59:58\nb 10:59:59.5\nc 11:00:00\nd 11:01:02", "s"),
        (
            "theta,stamp\n0,2024-02-29T23:59:58Z\n10,2024-02-29T23:59:59.5Z\n"
            "20,2024-03-01T00:00:00Z\n30,2024-03-01T01:01:02+01:00",
            "s",
        ),
    ],
)
def test_the_ways_that_people_save_times(timed, text, unit):
    assert timed(text) == ([[0, 1.5, 2, 64]], unit)


def test_times_for_each_view_or_each_frame(timed):
    assert timed(np.arange(8), frames=2) == ([[0, 1, 2, 3], [4, 5, 6, 7]], None)
    assert timed([3, 8], frames=2, time_unit="h") == ([[3] * 4, [8] * 4], "h")
    with pytest.raises(ValueError, match="4 times for 2 frame"):
        timed([0, 1, 2, 3], frames=2)


def test_a_unit_in_the_file_is_converted(timed):
    assert timed("t/min\n0\n1\n2\n4", time_unit="s") == ([[0, 60, 120, 240]], "s")
    with pytest.raises(ValueError, match="cannot be converted to 'turns'"):
        timed("t/min\n0\n1\n2\n4", time_unit="turns")


def test_one_log_gives_angles_and_times_without_its_flats(timed):
    log = "time;omega\n1;0\n2;0\n3;0\n4;45\n5;90\n6;135\n7;135"
    assert timed(log, angles=None) == ([[3, 4, 5, 6]], None)


def test_the_angles_are_not_taken_for_times(timed):
    with pytest.raises(ValueError, match="holds no times"):
        timed("index angle\n0 0\n1 45\n2 90\n3 135")


def test_one_column_is_not_both_angles_and_times(timed):
    with pytest.raises(ValueError, match="both angles and times"):
        timed("0 0\n1 45\n2 90\n3 135", angles=None)


def test_the_command_takes_a_time_for_each_frame_that_it_cuts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", np.zeros((14, 3)))
    (tmp_path / "log.csv").write_text("step,time (min)\n1,0\n2,5\n3,20")
    parser = argparse.ArgumentParser()
    add_scan_options(parser)
    line = [
        "scan.npy",
        "--angles",
        "0:140",
        "--times",
        "log.csv",
        "--time-unit",
        "s",
        "--views-per-frame",
        "4",
    ]
    with pytest.warns(UserWarning, match="last 2 of 14"):
        scan, _ = load_scan(parser.parse_args(line, argparse.Namespace(quiet=False)))
    assert (scan.times.tolist(), scan.time_unit) == ([[0] * 4, [300] * 4, [1200] * 4], "s")
    assert capsys.readouterr().out == "times: log.csv, column 2, 'time (min)': 0, 5, 20 min\n"
    with pytest.raises(ValueError, match="frames that overlap"):
        load_scan(parser.parse_args([*line[:-1], "6", "--overlap", "2"]))
