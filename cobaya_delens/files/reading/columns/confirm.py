"""Checking what was guessed about a table against its values."""

import numpy as np

from ....base.types import LMIN, Array
from ....errors import InputError, warn
from .layout import COLUMNS_HELP, Layout
from .scale import Scale
from .typical import LAST_ELL, looks_like

#: Errors and a covariance that differ by more than this factor are on different scales.
ERROR_MISMATCH = 10.0

#: Cosmic variance alone exceeds the first of these.
RELATIVE_ERROR_RANGE = (3e-4, 1e3)

#: If TT's errors are below this fraction of the cosmic variance at one ℓ, the rows are bins.
LEAST_COSMIC_VARIANCE = 0.3


def confirm_layout(
    layout: Layout, scale: Scale, errors: dict[str, Array] | None = None, is_stated: bool = False
) -> None:
    """Refuse unless each CMB spectrum looks like itself at the ℓ that it is given.

    ``errors`` are on the table's scale. If options state that whole scale (``is_stated``), the
    table may be of noise or residuals, so only a guess of the spectrum is checked.
    """
    guesses = layout.guesses & {"spectrum"} if is_stated else layout.guesses
    is_checked = guesses and not (guesses == {"ell"} and layout.ell[0] > LAST_ELL)
    ell = layout.ell
    to_dl = scale.to_dl(layout.ell)
    if layout.edges is not None:
        widths = layout.edges[1] - layout.edges[0] + 1
    else:
        widths = np.gradient(ell) if len(ell) > 1 else np.ones(1)
    for name in layout.series.keys() - {"pp"} if is_checked else ():
        series = layout.series[name]
        error = (errors or {}).get(name, series.errors)
        dl, dl_error = series.values * to_dl, None if error is None else error * to_dl
        if dl.any() and not (
            looks_like(name, ell, dl, dl_error, widths)
            and not (name == "tt" and _beats_cosmic_variance(ell, dl, dl_error, widths))
        ):
            raise InputError(
                f"its values are not confirmed as {name} at ℓ = {ell[0]:g}–{ell[-1]:g}.",
                _remedy(guesses, is_binned=errors is not None),
            )
    _warn_if_polarised_below_quadrupole(layout)


def _warn_if_polarised_below_quadrupole(layout: Layout) -> None:
    """Polarisation has spin 2, so power at ℓ = 0 or 1 shows that the rows are mislabelled."""
    is_low = (layout.ell if layout.edges is None else layout.edges[1]) < LMIN
    for name in sorted(layout.series.keys() & {"te", "ee", "bb"}) if is_low.any() else ():
        sizes = np.abs(layout.series[name].values)
        # A transform's rounding errors are far below this share of the next multipoles.
        if sizes[is_low].max() > 1e-3 * sizes[~is_low][:10].max(initial=0):
            return warn(
                "polarisation below ℓ=2",
                f"{layout.table.file_name} has {name.upper()} below ℓ=2, where the sky has none. "
                "Unless it is a noise spectrum, its ℓ is probably too low by "
                f"{LMIN - layout.ell[0]:g}: correct that column, or the option first_ell.",
            )


def _beats_cosmic_variance(ell: Array, dl: Array, errors: Array | None, widths: Array) -> bool:
    rows = (dl != 0) & (ell < 100)
    if errors is None or not rows.any():
        return False
    least = np.abs(dl) * np.sqrt(2 / ((2 * ell + 1) * widths))
    return bool(np.median(errors[rows] / least[rows]) < LEAST_COSMIC_VARIANCE)


def _remedy(guesses: frozenset[str], is_binned: bool) -> str:
    if "counted" in guesses:
        how = "Set $windows or $edges." if is_binned else ""
        return f"The rows seem not to be those multipoles. {how or 'Add a column of ℓ.'}"
    if "spectrum" in guesses:
        return "Only its name says which spectrum it holds. Set $spectrum."
    return f"No header says that column 1 is ℓ. {COLUMNS_HELP}"


def check_covariance_size(
    variances: Array, values: Array, errors: Array | None, notes: list[str]
) -> None:
    """Refuse a covariance on another scale than the error bars, where 0 marks a missing bar.

    With no bars to go by, warn if its errors are of a size that no measurement has.
    """
    guide = np.abs(values if errors is None else errors)
    if not (rows := (guide > 0) & (variances != 0)).any():
        return
    ratio = float(np.median(np.sqrt(np.abs(variances[rows])) / guide[rows]))
    found = f"covariance gives errors {ratio:.3g} times"
    remedy = "Give it in the table's own units and ℓ factor"
    if errors is None:
        if not RELATIVE_ERROR_RANGE[0] < ratio < RELATIVE_ERROR_RANGE[1]:
            warn("size of the covariance", f"The {found} the values. {remedy}.")
    elif 1 / ERROR_MISMATCH < ratio < ERROR_MISMATCH:
        notes.append(f"The {found} the error bars, and replaces them.")
    else:
        remedy += ", or skip the errors with $columns."
        raise InputError(f"the {found} those in the table.", remedy)
