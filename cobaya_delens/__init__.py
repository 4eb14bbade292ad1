"""Delensed and partially lensed CMB power spectra, for Cobaya and for Python."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .bands.bandpowers import Bandpowers, PotentialBandpowers, tophat_windows
from .bands.delensed_bands import DelensedBandpowers, delens_bandpowers
from .base.margins import lensing_range
from .base.spectra import Sky
from .errors import AccuracyWarning, InputError
from .files.reading import (
    read_bandpowers,
    read_efficiency,
    read_noise_curve,
    read_potential_bandpowers,
    read_spectra,
)
from .files.results import load_delensed, save_delensed
from .files.sacc_format import save_sacc
from .instruments.ilc import ilc_noise
from .instruments.instrument import survey_noise
from .joint.combination import combine
from .joint.result import CombinedSpectra
from .joint.storage import load_combined, save_combined
from .lensing.kernel import LensingKernel
from .lensing.limber import limber_potential
from .lensing.residual import residual_potential
from .lensing.transform import delens, lens
from .maps.covariance import lensing_covariance
from .maps.delensing import delens_maps
from .maps.iteration import iterated_reconstruction_noise
from .maps.noise import white_noise
from .maps.reconstruction import reconstruction_noise
from .models.cosmology import camb_sky
from .models.extension import extend_spectra
from .models.matter import tracer_correlation
from .version import __version__

if TYPE_CHECKING:
    from .components.cosmopower import CosmoPower
    from .components.delens import Delens
    from .components.feed import Feed
    from .components.forecast import Forecast
    from .components.intrinsic import Intrinsic
    from .components.lensed import Lensed
    from .components.mock_bao import MockBAO
    from .components.partial_lensing import PartialLensing
    from .components.surrogate import Surrogate
    from .components.unlensed import Unlensed
    from .components.wmap9 import WMAP9
    from .plots.bandpowers import plot_delensed
    from .plots.combined import plot_combined
    from .plots.fit import fit, plot_fit
    from .plots.forecast import plot_forecast
    from .runs.fit.result import FitResult
    from .runs.forecast import ForecastResult, fisher_forecast

#: Imported on first use, so that the numerical core loads without cobaya.
_COMPONENTS = {
    "CosmoPower": "cosmopower",
    "Delens": "delens",
    "Feed": "feed",
    "Forecast": "forecast",
    "Intrinsic": "intrinsic",
    "Lensed": "lensed",
    "MockBAO": "mock_bao",
    "PartialLensing": "partial_lensing",
    "Surrogate": "surrogate",
    "Unlensed": "unlensed",
    "WMAP9": "wmap9",
}
#: The same for whatever else needs cobaya or matplotlib.
_MODULES = {
    **{name: f"components.{module}" for name, module in _COMPONENTS.items()},
    "plot_combined": "plots.combined",
    "plot_delensed": "plots.bandpowers",
    "plot_forecast": "plots.forecast",
    "fit": "plots.fit",
    "plot_fit": "plots.fit",
    "FitResult": "runs.fit.result",
    "fisher_forecast": "runs.forecast",
    "ForecastResult": "runs.forecast",
}

__all__ = [
    "WMAP9",
    "AccuracyWarning",
    "Bandpowers",
    "CombinedSpectra",
    "CosmoPower",
    "Delens",
    "DelensedBandpowers",
    "Feed",
    "FitResult",
    "Forecast",
    "ForecastResult",
    "InputError",
    "Intrinsic",
    "Lensed",
    "LensingKernel",
    "MockBAO",
    "PartialLensing",
    "PotentialBandpowers",
    "Sky",
    "Surrogate",
    "Unlensed",
    "__version__",
    "camb_sky",
    "combine",
    "delens",
    "delens_bandpowers",
    "delens_maps",
    "extend_spectra",
    "fisher_forecast",
    "fit",
    "ilc_noise",
    "iterated_reconstruction_noise",
    "lens",
    "lensing_covariance",
    "lensing_range",
    "limber_potential",
    "load_combined",
    "load_delensed",
    "plot_combined",
    "plot_delensed",
    "plot_fit",
    "plot_forecast",
    "read_bandpowers",
    "read_efficiency",
    "read_noise_curve",
    "read_potential_bandpowers",
    "read_spectra",
    "reconstruction_noise",
    "residual_potential",
    "save_combined",
    "save_delensed",
    "save_sacc",
    "survey_noise",
    "tophat_windows",
    "tracer_correlation",
    "white_noise",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})
