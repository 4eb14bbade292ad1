"""`WMAP9`: the `Intrinsic` likelihood on WMAP's 9-year TT spectrum."""

from typing import Any

from cobaya.component import ComponentNotInstalledError
from cobaya.log import get_logger

from ..bands.bandpowers import select_bands
from ..errors import InputError
from ..files.atomic import write_together
from ..models.cosmology import resolve_parameters
from ..wmap9 import download
from ..wmap9.analysis import read_wmap9
from .intrinsic import SURVEY_OPTIONS, Intrinsic
from .support.setups import DelensingSetup


class WMAP9(Intrinsic):
    r"""
    The WMAP 9-year unbinned TT spectrum \cite{WMAP:2012nax}, delensed \cite{Pal:2013delens}, with
    the file's diagonal errors. This is not the official WMAP likelihood.
    """

    def _load(self) -> None:
        self._refuse_mock_options(SURVEY_OPTIONS)
        if self.data_options:
            raise InputError("WMAP9's file describes itself. Remove data_options.")
        found = (
            path for path in download.candidates(self.packages_path) if download.is_intact(path)
        )
        path = self.data or next(found, None)
        if path is None:
            raise ComponentNotInstalledError(
                self.log,
                "The WMAP9 spectrum is not installed. Run `cobaya-install cobaya_delens.WMAP9 -p "
                f"FOLDER`, or set the option data to the path of {download.FILE_NAME}.",
            )
        self._lensed = select_bands(read_wmap9(str(path)), self._names, self.lmin, self.lmax)
        self._names = ("tt",)
        self._data_lmax = self._lensed.lmax

    def _cosmology(self, setup: DelensingSetup) -> Any:
        return resolve_parameters(self.fiducial, base="wmap9")

    @classmethod
    def is_installed(cls, path: str | None = None, data: bool = True, **_: Any) -> bool:
        """Whether the packages path holds the published file."""
        return not data or (path is not None and download.is_intact(download.installed_path(path)))

    @classmethod
    def install(cls, path: str, data: bool = True, **_: Any) -> bool:
        """Download the file into the packages path."""
        if data:
            try:
                content = download.download()
            except InputError as error:
                get_logger(cls.__name__).error("%s", error)
                return False
            write_together({download.installed_path(path): content})
        return True
