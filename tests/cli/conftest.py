import pytest

from cil_mmgksof import phantoms
from cil_mmgksof.cli import main
from cil_mmgksof.io import write


@pytest.fixture(scope="session")
def simulation():
    angles = phantoms.schedule("golden", frames=4, views=12)
    return phantoms.simulate(phantoms.pinball, image_shape=(20, 20), angles=angles, duration=0.3)


@pytest.fixture(autouse=True)
def folder_with_a_scan(tmp_path, monkeypatch, simulation):
    monkeypatch.chdir(tmp_path)
    write("scan.npz", simulation.scan)


@pytest.fixture
def command(capsys):
    """A function from a command line to its status, its output and the lines of its errors."""

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as exit:
            status = exit.code
        output, errors = capsys.readouterr()
        return status, output, errors.splitlines()

    return run
