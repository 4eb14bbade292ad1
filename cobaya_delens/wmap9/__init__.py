"""Delensing the WMAP 9-year unbinned TT spectrum, with no Cobaya model."""

from .analysis import delens_wmap9
from .download import data_file

__all__ = ["data_file", "delens_wmap9"]
