"""Names and type aliases shared by the whole package."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]
Arrays = dict[str, np.ndarray]

#: A cache: it returns the arrays stored under a description, or calls the function to make them.
Store = Callable[[dict[str, Any], Callable[[], Arrays]], Arrays]

#: Arrays by name, indexed by ℓ from 0, as the public functions take and return them.
Spectra = dict[str, Any]
SpectraLike = Mapping[str, Any]
#: For each spectrum, a matrix W[band, ℓ from 0] that acts on raw C_ℓ.
Windows = Mapping[str, sparse.csr_array]

CMB_SPECTRA = ("tt", "te", "ee", "bb")
#: Their rows, in an array with a row for each.
TT, TE, EE, BB = range(4)

#: The combinations that lensing does not mix; plus is EE + BB and minus is EE − BB.
CHANNELS = ("tt", "plus", "minus", "te")

#: The monopole and dipole are neither lensed nor delensed.
LMIN = 2
