"""The built-in ΛCDM spectra, against which a table's scale and its acoustic peaks are judged."""

from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import median_filter

from ....base.types import LMIN, Array

#: The spectra by column. The file's comments say what each is.
_LCDM = np.genfromtxt(Path(__file__).with_name("lcdm.txt"), names=True, skip_header=5)
RANGE_EDGES = (2, 30, 100, 300, 1000, 2001)

#: Below this ℓ, polarization depends too much on reionization and tensors to be a guide.
POLARIZATION_LMIN = 100

#: How far any one range of ℓ may stray from the overall amplitude.
SHAPE_TOLERANCE = 5.0

#: Above the last, foregrounds matter. Below the first, reionisation and tensors do.
LAST_ELL, FIRST_POLARISED_ELL = 2000, 40

#: Another cosmology may differ in angular scale, tilt and amplitude.
_STRETCHES = np.linspace(0.85, 1.15, 21)
_TILTS = (-0.2, 0.0, 0.2)
_AMPLITUDES = np.geomspace(0.4, 2.5, 15)
#: After that fit, a row may be off by the first fraction plus 3σ. The second fraction may fail.
_TOLERANCE, _OUTLIERS = 0.25, 0.2
#: Rows that span less than this have no shape to show, so their amplitude must be the usual one.
_LEAST_SPAN, _USUAL_AMPLITUDES = 100, np.geomspace(0.85, 1.15, 3)

#: BB has no peaks to go by. With dust it may reach this many μK².
_LARGEST_BB = 1.0
_MOST_ROWS = 150


def _tabulated(column: str) -> Array:
    """The multipoles at which the built-in table has this column, and its values there."""
    return np.array([_LCDM["ell"], _LCDM[column]])[:, np.isfinite(_LCDM[column])]


def typical(name: str, ell: Array) -> Array:
    """D_ℓ in μK², or [L(L+1)]² C_L^φφ/2π for ``pp``, for ℓ ≥ 2."""
    return np.exp(np.interp(np.log(ell), *np.log(_tabulated(f"rough_{name}"))))


def amplitude(name: str, ell: Array, values: Array) -> float | None:
    """The size of ``values`` relative to `typical`; None if their shape is different."""
    usable = (values != 0) & (ell >= (0 if name in ("tt", "pp") else POLARIZATION_LMIN))
    ranges = np.digitize(ell, RANGE_EDGES)
    in_each = [usable & (ranges == index) for index in range(1, len(RANGE_EDGES))]
    ratios = [np.median(np.abs(values[r]) / typical(name, ell[r])) for r in in_each if r.any()]
    if not ratios:
        return None
    overall = float(np.median(ratios))
    return overall if all(is_near(ratio / overall, SHAPE_TOLERANCE) for ratio in ratios) else None


def is_near(ratio: float | None, tolerance: float) -> bool:
    return ratio is not None and 1 / tolerance < ratio < tolerance


def is_tensor_tt(ell: Array, dl: Array) -> bool:
    """Whether D_ℓ has the plateau and the fall near ℓ=100 of a tensor TT spectrum."""
    ranges = [dl[(ell >= a) & (ell < b)] for a, b in ((2, 10), (20, 50), (150, 400))]
    if not all(len(values) and values.min() > 0 for values in ranges):
        return False
    low, plateau, high = (float(np.median(values)) for values in ranges)
    return is_near(plateau / low, 3) and high < plateau / 5


def checkable(name: str, ell: Array) -> np.ndarray:
    """The rows where the spectrum's shape is known well enough."""
    return (ell >= (LMIN if name in ("tt", "bb") else FIRST_POLARISED_ELL)) & (ell <= LAST_ELL)


def looks_like(
    name: str, ell: Array, dl: Array, errors: Array | None = None, widths: Array | None = None
) -> bool:
    """Whether D_ℓ in μK², averaged over bins of these ``widths``, can be that CMB spectrum."""
    rows = np.flatnonzero(checkable(name, ell) & (dl != 0))
    if not len(rows):
        return False
    if name == "tt" and is_tensor_tt(ell, dl):
        return True
    errors = _scatter(ell, dl) if errors is None else errors
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    ell, dl, noise = ell[rows], dl[rows], 3 * errors[rows]
    if name == "bb":
        return bool(np.mean((dl < -noise) | (dl > _LARGEST_BB + noise)) <= _OUTLIERS)
    spread = 0 if widths is None else (widths[rows] - 1) * np.linspace(-0.45, 0.45, 10)[:, None]
    has_shape = np.ptp(ell) >= _LEAST_SPAN
    amplitudes, tilts = (_AMPLITUDES, _TILTS) if has_shape else (_USUAL_AMPLITUDES, (0.0,))
    for stretch in _STRETCHES:
        at = np.atleast_2d((ell + spread) * stretch)
        shape = _template(name, at)
        size = 0.3 * np.sqrt(_template("tt", at) * _template("ee", at)) if name == "te" else shape
        for tilt in tilts:
            factor = amplitudes[:, None] * (ell / 500) ** tilt
            misses = np.abs(dl - factor * shape) > _TOLERANCE * factor * size + noise
            if misses.mean(axis=1).min() <= _OUTLIERS:
                return True
    return False


def _template(name: str, ell: Array) -> Array:
    """The built-in D_ℓ in μK², averaged over the first axis of ``ell``."""
    spline = CubicSpline(*_tabulated(name))
    values = spline(np.clip(ell, LMIN, spline.x[-1])).mean(axis=0)
    return values if name == "te" else np.abs(values)


def _scatter(ell: Array, dl: Array) -> Array:
    """The noise of an unbinned spectrum that has no error bars, from its roughness."""
    # In a few rows, the acoustic peaks of misplaced bands would pass for noise.
    if len(dl) < _LEAST_SPAN or np.median(np.diff(ell)) > 1:
        return np.zeros(len(dl))
    # The median of |second difference| is 1.65σ.
    return median_filter(np.pad(np.abs(np.diff(dl, 2)), 1, "edge"), 21) / 1.65
