"""Readers of spectra, bandpowers and lensing curves. ``docs/reading.md`` lists the layouts.

The modules here choose between `published` and `plain`, and may import those and `raw`.
"""

from .bandpowers import read_bandpowers
from .options import checked_options, options_named, options_of
from .plain.bandpowers import MissingErrors
from .plain.curves import read_efficiency, read_noise_curve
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
    "read_noise_curve",
    "read_potential_bandpowers",
    "read_spectra",
]
