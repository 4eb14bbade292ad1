"""What an experiment's calibration parameters divide the theory by."""

import numpy as np

from ..base import checks
from ..base.types import Array
from ..errors import InputError, warn
from .bandpowers import Bandpowers

#: For each spectrum, the powers of the overall calibration and of the polarisation's.
#: ACT's P multiplies the overall calibration; SPT-3G 2018's E replaces it for polarisation.
POLARISATION_CONVENTIONS = {
    "act": {"tt": (2, 0), "te": (2, 1), "ee": (2, 2), "bb": (2, 2)},
    "spt": {"tt": (2, 0), "te": (1, 1), "ee": (0, 2), "bb": (0, 2)},
}


def polarisation_convention(bands: Bandpowers, given: str | None) -> str:
    """The convention that is asked for, or else the data set's own."""
    own = bands.polarisation_convention
    if given is None and own is None:
        raise InputError(
            "These data do not say how a polarisation calibration acts. Set "
            "polarisation_convention to act (TE/A²P, EE/A²P²) or spt (TE/AP, EE/P²)."
        )
    chosen = checks.checked_choice(
        own if given is None else given, "polarisation_convention", POLARISATION_CONVENTIONS
    )
    if own not in (None, chosen):
        warn(
            "polarisation convention",
            f"polarisation_convention is {chosen}, but this data set's own is {own}, so its "
            "published priors on the calibrations do not apply.",
        )
    return chosen


def divisors(
    bands: Bandpowers,
    calibration: float,
    polarisation: float | None = None,
    convention: str | None = None,
) -> Array:
    """What each band's theory is divided by. Without ``polarisation``, that is calibration²."""
    for name, value in (("calibration", calibration), ("polarisation calibration", polarisation)):
        if value is not None and not 1e-30 < abs(value) < 1e30:
            raise InputError(f"The {name} divides the theory, so it cannot be {value}.")
    result = np.full(len(bands.values), float(calibration) ** 2)
    if polarisation is not None:
        powers = POLARISATION_CONVENTIONS[convention or polarisation_convention(bands, None)]
        for name in bands.windows:
            overall, own = powers[name]
            result[bands.rows(name)] = calibration**overall * polarisation**own
    return result
