"""Finding the WMAP9 spectrum, and downloading it once."""

import hashlib
import os
import tempfile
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
    return Path(os.path.expanduser(packages_path)) / "data" / "wmap9_tt" / FILE_NAME


def is_intact(path: str | os.PathLike[str]) -> bool:
    """Whether ``path`` is the published file."""
    path = Path(os.path.expanduser(path))
    return os.path.isfile(path) and hashlib.sha256(path.read_bytes()).hexdigest() == SHA256


def candidates(packages_path: str | os.PathLike[str] | None) -> list[Path]:
    """The places where the file may be, the preferred one first."""
    cached = default_folder() / FILE_NAME
    return [installed_path(packages_path), cached] if packages_path else [cached]


def data_file(packages_path: str | os.PathLike[str] | None = None) -> Path:
    """The path of the spectrum, which is downloaded from LAMBDA if it is not there yet.

    :param packages_path: The folder under which it is kept, by default Cobaya's packages path.
        Failing that, it is kept in the user's cache.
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
    import pooch

    log.info("Downloading %s", URL)
    pooch.get_logger().setLevel("WARNING")  # it would repeat that line, even with --quiet
    downloader = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)
    try:
        with tempfile.TemporaryDirectory() as folder:
            file = pooch.retrieve(URL, SHA256, FILE_NAME, folder, downloader=downloader)
            return Path(file).read_bytes()
    except requests.HTTPError as error:
        cause = f"the server answered {error.response.status_code} {error.response.reason}"
    except requests.Timeout:
        cause = "the server timed out"
    except requests.exceptions.ChunkedEncodingError:
        cause = f"the file was cut off before its {SIZE} bytes"
    except requests.RequestException:
        cause = "the server could not be reached; you may be offline"
    except ValueError:
        cause = "it has the wrong checksum, so it is cut off, changed, or a web page"
    raise _failed(cause)


def _failed(cause: str) -> InputError:
    return InputError(
        f"The WMAP9 spectrum was not downloaded: {cause}. Fetch {URL} yourself, and pass it "
        "with --data FILE (in Python and YAML: data)."
    )
