"""Reading measured bandpowers of the lensing potential."""

import numpy as np

from ....bands.bandpowers import PotentialBandpowers
from ....base.units import potential_factor
from ....errors import InputError
from ..raw.matrices import compare_with_errors, read_covariance
from ..raw.table import PathLike, reading, report
from ..raw.text import read_text_table
from .bandpowers import MissingErrors
from .layout import ColumnNames, recognise_layout
from .scale import potential_scale


def read_potential_bandpowers(
    path: PathLike,
    *,
    covariance: PathLike | None = None,
    columns: ColumnNames | None = None,
    potential_convention: str | None = None,
) -> PotentialBandpowers:
    """Read bins of the lensing potential as [L(L+1)]² C_L^φφ/2π, dimensionless.

    The table needs the columns lmin, lmax and pp; ell is the L at which a value is quoted.
    ``covariance`` is a text or .npy matrix in the table's own convention. Without it, the error
    column is used. The other options are those of `read_spectra`.
    """
    with reading(path) as file:
        layout = recognise_layout(read_text_table(file), columns, "pp")
        series, notes = layout.series["pp"], layout.notes
        if layout.edges is None:
            raise InputError("has no bin edges. Name lmin and lmax in the option columns.")
        lmin, lmax = layout.edges
        layout.table.refuse_rows(lmin < 1, "the bin includes L=0. Correct or remove it.")
        if covariance is not None:
            matrix = read_covariance(covariance, {len(lmin)})
            if series.errors is not None:
                compare_with_errors(matrix, series.errors, notes)
        elif series.errors is not None:
            matrix = np.diag(series.errors**2)
            notes.append("The errors are taken as uncorrelated.")
        else:
            raise MissingErrors(
                "has no error bars. Name the error column in the option columns, "
                "or set the option covariance."
            )
        convention, tabulated = potential_scale(layout, potential_convention)
        factor = potential_factor(layout.ell, "deflection_dl") / tabulated
        quoted_at_ell = "ell" in layout.roles or bool(np.all(lmin == lmax))
        # Only a conversion that is the same at every L commutes with the mean over a bin.
        if not quoted_at_ell and convention not in ("deflection_dl", "kappa"):
            raise InputError(
                f"bin means in the convention {convention} cannot be converted. Add a column "
                "ell with the L at which each value is quoted, or tabulate deflection_dl."
            )
        notes.append(
            "Each value is quoted at the L of its row."
            if quoted_at_ell
            else "Each value is taken as the plain mean over its bin."
        )
        return PotentialBandpowers(
            lmin=lmin.astype(int),
            lmax=lmax.astype(int),
            ell=layout.ell if quoted_at_ell else None,
            values=series.values * factor,
            covariance=matrix * np.outer(factor, factor),
            assumptions=report(file, notes),
        )
