"""Rough ΛCDM spectra. They tell apart conventions that differ by large factors, and no more."""

import numpy as np

from ....base.types import Array

# ℓ, then D_ℓ in μK² to about 30%; TE is its typical magnitude.
_CMB = np.array(
    [
        # ℓ    TT   EE   TE  BB
        [2, 1000, 0.03, 3, 2e-6],
        [30, 1050, 0.02, 2, 3e-4],
        [100, 2700, 0.8, 20, 3e-3],
        [220, 5700, 0.9, 50, 0.016],
        [400, 1750, 20, 60, 0.04],
        [550, 2500, 12, 45, 0.06],
        [800, 2300, 25, 65, 0.09],
        [1000, 1100, 30, 40, 0.1],
        [1500, 650, 19, 25, 0.07],
        [2000, 230, 8, 13, 0.04],
    ]
)
_CMB_COLUMNS = {"tt": 1, "ee": 2, "te": 3, "bb": 4}

# L, then [L(L+1)]² C_L^φφ/2π.
_POTENTIAL = np.array(
    [[2, 5e-8], [10, 1.05e-7], [35, 1.4e-7], [100, 1e-7], [300, 3.7e-8], [1000, 7e-9], [2000, 2e-9]]
)

RANGE_EDGES = (2, 30, 100, 300, 1000, 2001)

#: Below this ℓ, polarization depends too much on reionization and tensors to be a guide.
POLARIZATION_LMIN = 100

#: How far any one range of ℓ may stray from the overall amplitude.
SHAPE_TOLERANCE = 5.0


def typical(name: str, ell: Array) -> Array:
    """D_ℓ in μK², or [L(L+1)]² C_L^φφ/2π for ``pp``, for ℓ ≥ 2."""
    nodes = _POTENTIAL if name == "pp" else _CMB[:, [0, _CMB_COLUMNS[name]]]
    return np.exp(np.interp(np.log(ell), *np.log(nodes).T))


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
