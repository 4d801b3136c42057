import importlib.util
import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


def cil_version():
    if importlib.util.find_spec("cil") is None:
        return None
    from cil.version import version

    return version


def pytest_addoption(parser):
    parser.addoption("--require-cil", action="store_true", help="fail if CIL is not installed")


def pytest_configure(config):
    if config.getoption("--require-cil") and cil_version() is None:
        raise pytest.UsageError("--require-cil was given, but CIL is not installed")


def pytest_report_header():
    return f"CIL: {cil_version() or 'not installed, so its tests are skipped'}"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cil") and cil_version() is None:
        pytest.skip("CIL is not installed (see environment.yml)")


@pytest.fixture(scope="session")
def public_data():
    """A function from a public file's name to its path, which skips the test without the file."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CIL_MMGKSOF_DATA", default))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"the public file {name} is absent (set CIL_MMGKSOF_DATA to its folder)")
        return folder / name

    return find
