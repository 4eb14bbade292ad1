"""Mock baryon acoustic oscillations (BAO): distances in units of the sound horizon r_d.

D_M is the comoving angular diameter distance, D_H = c/H, and D_V = (z D_M² D_H)^(1/3). The errors
are fractions of the mock's values, and redshifts are independent.
"""

from typing import Any

import numpy as np
from scipy import linalg

from ..bands.covariance import Whitening
from ..base import checks
from ..base.mappings import checked_block
from ..base.types import Array
from ..errors import InputError
from ..instruments.named import catalogue

_DISTANCES = ("DM", "DH", "DV")


class BAOSurvey:
    """The errors of a named survey, or of rows with z, DV or DM and DH, and their correlation."""

    def __init__(self, survey: Any) -> None:
        if not isinstance(survey, list | tuple) or not survey:
            known = catalogue("bao")
            survey = known[checks.checked_choice(survey, "BAO survey", known)]["rows"]
        rows = [checked_block(r, "a row", ("z", *_DISTANCES, "correlation"), ["z"]) for r in survey]
        self.z = np.array([checks.checked_number(row["z"], "z", 1e-4) for row in rows])
        self._is_measured = np.array([[name in row for name in _DISTANCES] for row in rows])
        covariance = linalg.block_diag(*map(_fractional_covariance, rows))
        self._whiten = Whitening(covariance, "the BAO", "Lower the rows' correlations.")

    def measured(self, transverse: Array, radial: Array) -> Array:
        """The distances that are measured, from D_M/r_d and D_H/r_d at each redshift."""
        every = transverse, radial, np.cbrt(self.z * transverse**2 * radial)
        return np.column_stack(every)[self._is_measured]

    def whitened(self, theory: Array, mock: Array) -> Array:
        """Theory minus data, as independent numbers of unit variance."""
        return self._whiten(theory / mock - 1)


def _fractional_covariance(row: dict[str, Any]) -> Array:
    """The covariance of one row's distances, each divided by the mock's."""
    names = [name for name in _DISTANCES if name in row]
    place = f"at z={row['z']}"
    is_pair = names == ["DM", "DH"]
    if not is_pair and (len(names) != 1 or "correlation" in row):
        raise InputError(f"Give the row {place} one distance, or DM and DH with any correlation.")
    errors = np.array([checks.checked_number(row[n], f"{n} {place}", 1e-9) for n in names])
    rho = checks.checked_number(row.get("correlation", 0), f"correlation {place}", -1)
    if errors.max() >= 0.5 or abs(rho) >= 1:
        raise InputError(
            f"The row {place} needs errors that are fractions below 0.5, and not percentages, and "
            "a correlation between -1 and 1."
        )
    correlation = np.array([[1, rho], [rho, 1]]) if is_pair else np.identity(1)
    return correlation * np.outer(errors, errors)
