"""Names and type aliases shared by the whole package."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Arrays = dict[str, np.ndarray]

#: Returns the arrays filed under a description, calling the function if it has none.
Store = Callable[[dict[str, Any], Callable[[], Arrays]], Arrays]

#: Raw C_ℓ by name, indexed by ℓ from 0, as Cobaya's ``get_Cl`` returns them.
Spectra = dict[str, Any]
SpectraLike = Mapping[str, Any]

CMB_SPECTRA = ("tt", "te", "ee", "bb")

#: The combinations that lensing does not mix; plus is EE + BB and minus is EE − BB.
CHANNELS = ("tt", "plus", "minus", "te")

#: The monopole and dipole are neither lensed nor delensed.
LMIN = 2
