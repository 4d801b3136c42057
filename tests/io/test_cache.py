import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from cil_mmgksof import __version__
from cil_mmgksof.io import download


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.server.agent = self.headers["User-Agent"]
        body = self.path.encode() * 20000
        self.send_response(404 if "missing" in self.path else 200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Type", "text/html" if "login" in self.path else "application/x")
        self.end_headers()
        if "stalled" in self.path:
            self.server.finished.wait()
        elif "cut" in self.path:
            self.wfile.write(body[:1000])
        elif "data" in self.path:
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("CIL_MMGKSOF_CACHE", str(tmp_path))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.finished = [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_files_of_one_name_are_kept_apart_and_fetched_once(server):
    for record in (1, 2, 1):
        path = download(f"{server.url}/{record}/data.mat")
        assert path.read_bytes() == f"/{record}/data.mat".encode() * 20000
    assert server.requests == ["/1/data.mat", "/2/data.mat"]
    assert server.agent == f"cil-mmgksof/{__version__}"


def test_a_cache_that_cannot_be_made_names_the_remedy(server, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="set CIL_MMGKSOF_CACHE"):
        download(f"{server.url}/data.mat", folder=tmp_path / "file" / "cache")
    assert not server.requests


@pytest.mark.parametrize(
    ("name", "cause"),
    [("missing", "404"), ("cut", "after 1000 of"), ("stalled", "timed out"), ("login", "web page")],
)
def test_a_failure_leaves_nothing_and_says_where_the_file_goes(server, tmp_path, name, cause):
    url = f"{server.url}/{name}.mat"
    with pytest.raises(OSError, match=cause) as failure:
        download(url, timeout=0.2 if name == "stalled" else 30)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    place = tmp_path / str(failure.value).partition("save it as ")[2]
    place.write_bytes(b"by hand")
    assert download(url).read_bytes() == b"by hand"
