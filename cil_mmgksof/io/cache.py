"""Public data sets, fetched once into a cache."""

import os
from http.client import HTTPException
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import urlopen

from tqdm import tqdm

from .atomic import PathLike, replacing


def download(url: str, *, folder: PathLike | None = None, timeout: float = 30.0) -> Path:
    """Return the path of a local copy of `url`, downloading it if there is none.

    Parameters
    ----------
    url
        The file's address. The copy mirrors its host and path, since unrelated data sets share
        file names.
    folder
        The cache. By default ``$CIL_MMGKSOF_CACHE``, or ``~/.cache/cil-mmgksof``.
    timeout
        Seconds of silence after which the server is given up.

    Raises
    ------
    OSError
        If the download fails. No part of the file is kept, and the message says where to put it.
    """
    address = urlsplit(url)
    cache = folder or os.environ.get("CIL_MMGKSOF_CACHE") or Path.home() / ".cache" / "cil-mmgksof"
    parts = [part for part in address.path.split("/") if part not in ("", ".", "..")]
    path = Path(cache, address.hostname or "", *parts)
    if not path.is_file():
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            _fetch(url, path, timeout)
        except (OSError, HTTPException) as error:
            raise OSError(
                f"could not download {url} ({error}); fetch it another way and save it as {path}"
            ) from error
    return path


def _fetch(url: str, path: Path, timeout: float) -> None:
    with urlopen(url, timeout=timeout) as response, replacing(path) as partial:
        if response.headers.get_content_type() == "text/html":
            raise OSError("the server sent a web page in its place")
        size = response.length
        bar = tqdm(desc=path.name, total=size, unit="B", unit_scale=True, leave=False)
        with partial.open("wb") as file, bar:
            while block := response.read(1 << 16):
                bar.update(file.write(block))
            if size is not None and file.tell() != size:
                raise OSError(f"the connection closed after {file.tell()} of {size} bytes")
