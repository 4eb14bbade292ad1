"""Readers of spectra, bandpowers and lensing curves. ``docs/reading.md`` lists the layouts."""

from .bandpowers import read_bandpowers
from .curves import read_efficiency, read_noise_curve
from .map_noise import read_map_noise
from .options import checked_options, options_named, options_of
from .plain.bandpowers import MissingErrors
from .potential import read_potential_bandpowers
from .spectra import FileSpectra, read_spectra

__all__ = [
    "FileSpectra",
    "MissingErrors",
    "checked_options",
    "options_named",
    "options_of",
    "read_bandpowers",
    "read_efficiency",
    "read_map_noise",
    "read_noise_curve",
    "read_potential_bandpowers",
    "read_spectra",
]
