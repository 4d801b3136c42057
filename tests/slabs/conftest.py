import pytest
from slab_hooks import LOOPBACK

from cil_mmgksof import phantoms
from cil_mmgksof.io import write


@pytest.fixture(scope="session")
def simulation():
    angles = phantoms.schedule("golden", frames=4, views=5)
    return phantoms.simulate(
        phantoms.spheres, image_shape=(12, 16, 16), angles=angles, duration=0.3, oversampling=2
    )


@pytest.fixture
def scan(simulation):
    return simulation.scan


@pytest.fixture(autouse=True)
def folder_with_a_scan(tmp_path, monkeypatch, scan):
    monkeypatch.chdir(tmp_path)
    write("scan.h5", scan)


@pytest.fixture(scope="session")
def client():
    """A real cluster inside this process, which spares each test the start of new ones."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, **LOOPBACK
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
