"""candl's data sets, in which ACT and SPT publish: a YAML that says what each file is.

May import `plain` and `raw`.
"""

from .description import recognises
from .lensing import potential
from .spectra import bandpowers

NAME = "A candl data set"

__all__ = ["NAME", "bandpowers", "potential", "recognises"]
