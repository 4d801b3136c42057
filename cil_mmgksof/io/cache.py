"""Public data sets, fetched once into a cache."""

import os
from http.client import HTTPException
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

from tqdm import tqdm

from cil_mmgksof.io.atomic import PathLike, check_output, replacing
from cil_mmgksof.version import __version__

_REMEDY = "set CIL_MMGKSOF_CACHE to a folder that can be written"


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
    cache = folder or os.environ.get("CIL_MMGKSOF_CACHE") or _default_folder()
    parts = [part for part in address.path.split("/") if part not in ("", ".", "..")]
    path = Path(cache, address.hostname or "", *parts)
    try:
        if path.is_file():
            return path
        path.parent.mkdir(parents=True, exist_ok=True)
        check_output(path)
    except OSError as error:
        raise type(error)(f"cannot keep downloads in {cache} ({error}); {_REMEDY}") from error
    try:
        _fetch(url, path, timeout)
    except (OSError, HTTPException) as error:
        raise OSError(
            f"could not download {url} ({error}); fetch it another way and save it as {path}"
        ) from error
    return path


def _default_folder() -> Path:
    try:
        return Path.home() / ".cache" / "cil-mmgksof"
    except RuntimeError as error:
        raise OSError(f"there is no home folder to keep downloads in; {_REMEDY}") from error


def _fetch(url: str, path: Path, timeout: float) -> None:
    # Some archives refuse the name that Python gives by default.
    request = Request(url, headers={"User-Agent": f"cil-mmgksof/{__version__}"})
    with urlopen(request, timeout=timeout) as response, replacing(path) as partial:
        if response.headers.get_content_type() == "text/html":
            raise OSError("the server sent a web page in its place")
        size = response.length
        bar = tqdm(desc=path.name, total=size, unit="B", unit_scale=True, leave=False)
        with partial.open("wb") as file, bar:
            while block := response.read(1 << 16):
                bar.update(file.write(block))
            if size is not None and file.tell() != size:
                raise OSError(f"the connection closed after {file.tell()} of {size} bytes")
