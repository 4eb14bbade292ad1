"""What the published formats share: bands with tabulated windows, and the refusals."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ....bands.bandpowers import Bandpowers, PotentialBandpowers
from ....bands.windows import centres_of, extent_of, trimmed
from ....base import mappings
from ....base.types import Array
from ....base.units import dl_factor, potential_factor
from ....errors import InputError
from ..columns.multipoles import check_window_sums
from ..raw.windows import stacked

#: What turns each published form of the potential into [L(L+1)]² C_L^φφ/2π. kk is C_L^κκ.
TO_PP = {"pp": 1.0, "kk": 2 / np.pi}

USE_CMB_ONLY = "Use the CMB-only (lite) data set, in which the foregrounds are marginalised."
USE_POTENTIAL_READER = (
    "Read a lensing measurement with read_potential_bandpowers, or give it as "
    "--potential-bandpowers."
)


def multi_frequency(kind: str, labels: Sequence[str]) -> InputError:
    """The refusal of a data set, such as a "SACC file", that has these maps or spectra."""
    listed = ", ".join([*labels[:4], "…"] if len(labels) > 4 else labels)
    return InputError(
        f"is a multi-frequency {kind} ({listed}), whose foregrounds are not lensed as the CMB is. "
        f"{USE_CMB_ONLY}"
    )


def only_one(paths: Sequence[Path], kind: str = "data sets") -> Path:
    if len(paths) > 1:
        names = ", ".join(path.name for path in paths)
        raise InputError(f"holds several {kind} ({names}). Give the path of one.")
    return paths[0]


def check_keys(given: Iterable[Any], known: Collection[str], place: str = "its settings") -> None:
    """Refuse a key that is neither obeyed nor known to be harmless, since it may matter."""
    remedy = "Correct the spelling, or if the result does not depend on it, remove it from a copy."
    mappings.check_keys(given, place, known, f"We do not know it, or do not apply it. {remedy}")


def tabulated_factor(name: str, length: int) -> Array:
    """From a raw spectrum at ℓ = 0 … ``length`` − 1 to its published form: D_ℓ, pp or kk."""
    ell = np.arange(length)
    return potential_factor(ell, "deflection_dl") / TO_PP[name] if name in TO_PP else dl_factor(ell)


def windowed_bandpowers(
    parts: Sequence[tuple[str, str, Array]],
    values: Array,
    covariance: Array,
    notes: Iterable[str],
    ell: Array | None = None,
) -> Bandpowers:
    """Bands of D_ℓ in μK². ``values`` lists the ``parts`` in turn.

    Each part is a spectrum, its patch of sky, and its weights [band, ℓ from 0] on D_ℓ. The centres
    ``ell`` are by default the windows' means.
    """
    if empty := [name for name, _, weights in parts if not weights.any(axis=1).all()]:
        raise InputError(f"a window of {empty[0]} is zero. Download the data set again.")
    names, patches, weights = zip(*parts, strict=True)
    counts = [len(each) for each in weights]
    windows = {}
    for name in dict.fromkeys(names):
        stack = stacked([trimmed(w) for other, _, w in parts if other == name])
        windows[name] = stack * tabulated_factor(name, stack.shape[1])
    rows = np.argsort(np.repeat([names.index(name) for name in names], counts), kind="stable")
    ell = np.concatenate([centres_of(each) for each in weights]) if ell is None else ell
    return Bandpowers(
        windows,
        ell[rows],
        values[rows],
        covariance[np.ix_(rows, rows)],
        tuple(notes),
        patches=np.repeat(patches, counts)[rows] if len(windows) < len(parts) else None,
    )


def windowed_potential(
    form: str,
    weights: Array,
    values: Array,
    covariance: Array,
    notes: Iterable[str],
    experiments: np.ndarray | None = None,
) -> PotentialBandpowers:
    """Bands of the potential in the ``form`` pp or kk, with ``weights`` [band, L from 0] on it."""
    check_window_sums(weights)
    weights = trimmed(weights)
    return PotentialBandpowers(
        *extent_of(weights),
        ell=centres_of(weights),
        values=TO_PP[form] * values,
        covariance=TO_PP[form] ** 2 * covariance,
        assumptions=tuple(notes),
        windows=weights * tabulated_factor("pp", weights.shape[1]),
        experiments=experiments,
    )
