"""candl's data sets, in which ACT and SPT publish: a YAML that says what each file is."""

from .description import recognises
from .lensing import potential
from .spectra import bandpowers

__all__ = ["bandpowers", "potential", "recognises"]
