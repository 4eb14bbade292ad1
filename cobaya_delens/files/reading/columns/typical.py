"""Built-in ΛCDM spectra, against which a table's scale and its acoustic peaks are judged."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import median_filter

from ....base.types import LMIN, Array

# Rough spectra without peaks, which tell apart conventions that differ by large factors: D_ℓ in μK²
# to about 30%, with TE as its typical magnitude, and [L(L+1)]² C_L^φφ/2π. Each is ℓ, then values.
_ROUGH_ELL = (2, 30, 100, 220, 400, 550, 800, 1000, 1500, 2000)
_ROUGH = {
    "tt": (_ROUGH_ELL, (1000, 1050, 2700, 5700, 1750, 2500, 2300, 1100, 650, 230)),
    "ee": (_ROUGH_ELL, (0.03, 0.02, 0.8, 0.9, 20, 12, 25, 30, 19, 8)),
    "te": (_ROUGH_ELL, (3, 2, 20, 50, 60, 45, 65, 40, 25, 13)),
    "bb": (_ROUGH_ELL, (2e-6, 3e-4, 3e-3, 0.016, 0.04, 0.06, 0.09, 0.1, 0.07, 0.04)),
    "pp": ((2, 10, 35, 100, 300, 1000, 2000), (5e-8, 1.05e-7, 1.4e-7, 1e-7, 3.7e-8, 7e-9, 2e-9)),
}
RANGE_EDGES = (2, 30, 100, 300, 1000, 2001)

#: Below this ℓ, polarization depends too much on reionization and tensors to be a guide.
POLARIZATION_LMIN = 100

#: How far any one range of ℓ may stray from the overall amplitude.
SHAPE_TOLERANCE = 5.0

# Lensed D_ℓ in μK² from CAMB at Planck 2018's best fit.
_NODES = np.array([2, 10, 30, *range(50, 2401, 50)])
_SPECTRA = {
    "tt": """1020 816 1050 1420 2700 4380 5600 5460 4080 2500 1750 1940 2450 2570 2230 1860 1870
        2230 2530 2410 1900 1350 1060 1090 1220 1220 1050 837 726 748 810 800 689 536 424 387 395
        394 358 300 253 233 231 228 207 174 143 123 115 111 103""",
    "ee": """0.0308 0.00308 0.0215 0.119 0.776 1.1 0.689 2.39 9.07 18 21.5 16.2 8.31 8.41 19.8 33.6
        37.3 28 15.6 13.3 24 37.9 42.1 33.3 19.9 13.3 17.5 26.4 30.6 26.1 17.4 11.7 12.7 17.6 20.7
        18.9 13.7 9.15 7.89 9.41 11.1 10.8 8.66 6.21 5.02 5.27 5.98 6.05 5.2 3.95 3.04""",
    "te": """2.62 0.846 1.87 0.557 -23.1 -46.1 -15.4 63.3 118 89.8 -0.402 -68.7 -58.7 0.664 29.5
        -15.7 -96.6 -134 -89.1 -0.434 56.2 39.5 -24.2 -73.4 -70.2 -29.6 3.51 -0.519 -32.2 -58.2
        -54.8 -27.3 -0.537 5.78 -7.64 -24.5 -29.7 -21.6 -9.74 -4.72 -8.62 -15.5 -18.1 -14.3 -7.67
        -3.29 -3.31 -5.96 -7.99 -7.6 -5.46""",
}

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


def typical(name: str, ell: Array) -> Array:
    """D_ℓ in μK², or [L(L+1)]² C_L^φφ/2π for ``pp``, for ℓ ≥ 2."""
    return np.exp(np.interp(np.log(ell), *np.log(_ROUGH[name])))


def amplitude(name: str, ell: Array, values: Array) -> float | None:
    """The size of ``values`` relative to `typical`; None if their shape is different."""
    usable = (values != 0) & (ell >= (0 if name in ("tt", "pp") else POLARIZATION_LMIN))
    ranges = np.digitize(ell, RANGE_EDGES)
    ratios = np.array(
        [
            np.median(np.abs(values[rows]) / typical(name, ell[rows]))
            for index in range(1, len(RANGE_EDGES))
            if (rows := usable & (ranges == index)).any()
        ]
    )
    if not len(ratios):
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
    """The mean over the first axis of ``ell``."""
    spline = CubicSpline(_NODES, np.array(_SPECTRA[name].split(), dtype=float))
    values = spline(np.clip(ell, LMIN, _NODES[-1])).mean(axis=0)
    return values if name == "te" else np.abs(values)


def _scatter(ell: Array, dl: Array) -> Array:
    """The noise of an unbinned spectrum that has no error bars, from its roughness."""
    # In a few rows, the acoustic peaks of misplaced bands would pass for noise.
    if len(dl) < _LEAST_SPAN or np.median(np.diff(ell)) > 1:
        return np.zeros(len(dl))
    # The median of |second difference| is 1.65σ.
    return median_filter(np.pad(np.abs(np.diff(dl, 2)), 1, "edge"), 21) / 1.65
