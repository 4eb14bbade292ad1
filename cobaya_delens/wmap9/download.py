"""Finding the WMAP9 spectrum, and downloading it once."""

import hashlib
import os
import time
from pathlib import Path

import requests

from ..errors import InputError, log
from ..files.atomic import write_together
from ..files.cache import default_folder

FILE_NAME = "wmap_tt_spectrum_9yr_v5.txt"
URL = f"https://lambda.gsfc.nasa.gov/data/map/dr5/dcp/spectra/{FILE_NAME}"
SHA256 = "935e9cfa936b0161303dbf46c725c4a6cec92b9a45983e64200e760d9a6756c7"
SIZE = 88635
TIMEOUT_SECONDS = 30.0


def installed_path(packages_path: str | os.PathLike[str]) -> Path:
    """Where the file lies under one of Cobaya's packages paths."""
    return Path(packages_path) / "data" / "wmap9_tt" / FILE_NAME


def is_intact(path: Path) -> bool:
    """Whether ``path`` is the published file."""
    return os.path.isfile(path) and hashlib.sha256(path.read_bytes()).hexdigest() == SHA256


def candidates(packages_path: str | os.PathLike[str] | None) -> list[Path]:
    """The places where the file may be, the preferred one first."""
    cached = default_folder() / FILE_NAME
    return [installed_path(packages_path), cached] if packages_path else [cached]


def data_file(packages_path: str | os.PathLike[str] | None = None) -> Path:
    """The path of the spectrum, which is downloaded from LAMBDA if it is not there yet.

    It is kept under ``packages_path``, by default Cobaya's, or failing that in the user's cache.
    """
    from cobaya.tools import resolve_packages_path

    places = candidates(packages_path or resolve_packages_path())
    for path in places:
        if is_intact(path):
            return path
    content = download()
    for path in places:
        try:
            write_together({path: content})
            return path
        except OSError as error:
            failure = error
    raise _failed(f"it could not be saved ({failure})")


def download() -> bytes:
    """The file's content, checked against its checksum."""
    log.info("Downloading %s", URL)
    content, deadline = b"", time.monotonic() + 4 * TIMEOUT_SECONDS
    try:
        with requests.get(URL, timeout=TIMEOUT_SECONDS, stream=True) as response:
            if not response.ok:
                raise _failed(f"the server answered {response.status_code} {response.reason}")
            for chunk in response.iter_content(1024):
                content += chunk
                if time.monotonic() > deadline:
                    raise requests.Timeout
                if len(content) > 10 * SIZE:
                    break
    except requests.Timeout:
        raise _failed("the server timed out") from None
    except requests.RequestException:
        if not content:
            raise _failed("the server could not be reached; you may be offline") from None
    if hashlib.sha256(content).hexdigest() == SHA256:
        return content
    if content.lstrip().startswith(b"<"):
        raise _failed("the server sent a web page, not the spectrum")
    if len(content) < SIZE:
        raise _failed(f"the file was cut off after {len(content)} of {SIZE} bytes")
    raise _failed("the file has the wrong checksum")


def _failed(cause: str) -> InputError:
    return InputError(
        f"The WMAP9 spectrum was not downloaded: {cause}. Fetch {URL} yourself, and pass it "
        "with --data FILE (in Python and YAML: data)."
    )
