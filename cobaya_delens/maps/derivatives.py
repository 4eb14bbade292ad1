"""How bands of delensed maps' spectra respond to the potential and to the unlensed spectra."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..base.checks import with_columns
from ..base.deflection import deflection_power, laplacian
from ..base.limits import check_memory
from ..base.spectra import SpectrumSet
from ..base.types import Array, Spectra, Windows
from ..kernels.operator import Kernel
from .delensing import MapTerm, filtered


@dataclass(frozen=True, eq=False)
class Derivatives:
    """J[a] = ∂(band of a)/∂C_L^φφ, and U[a, x] = ∂(band of a)/∂(unlensed C_ℓ^x), from L, ℓ = 0.

    J is [3, band, L]: after φφ come the derivatives by φu and uu, as in `power_slopes`.
    ``single`` is U again, for raw C_ℓ at single multipoles in place of bands.
    """

    potential: dict[str, Array]
    unlensed: dict[tuple[str, str], Array]
    single: dict[tuple[str, str], Array]


def band_derivatives(
    unlensed: SpectrumSet, pp: Array, terms: list[MapTerm], windows: Windows, multipoles: np.ndarray
) -> Derivatives:
    """The derivatives of the sum of ``terms``, on a sky with ``pp``, at fixed filters."""
    length = unlensed.lmax + 1
    lmax = max(window.shape[1] for window in windows.values()) - 1
    windows = {name: with_columns(window, lmax + 1) for name, window in windows.items()}
    picks = sparse.csr_array(sparse.identity(lmax + 1))[multipoles]
    with_picks = {name: sparse.vstack([window, picks]) for name, window in windows.items()}
    count = sum(window.shape[0] for window in with_picks.values())
    check_memory(4 * count * (length + 3 * len(pp)), f"A covariance of {count} bands")
    potential = {name: np.zeros((3, window.shape[0], len(pp))) for name, window in windows.items()}
    responses: dict[tuple[str, str], Any] = defaultdict(float)
    for term in terms:
        kernel = Kernel(term.pp, lmax, length - 1)
        for name, part in _potential_derivative(kernel, unlensed, term, windows).items():
            potential[name] += part
        if term.is_noise:
            continue
        weights = filtered(unlensed.with_rows(np.ones(unlensed.rows.shape)), term)
        for (name, source), matrix in kernel.response(with_picks).items():
            responses[name, source] += matrix * weights[source]
    return Derivatives(
        potential,
        {key: matrix[: -len(multipoles)] for key, matrix in responses.items()},
        {key: matrix[-len(multipoles) :] for key, matrix in responses.items()},
    )


def _potential_derivative(
    kernel: Kernel, unlensed: SpectrumSet, term: MapTerm, windows: Windows
) -> Spectra:
    """One term's part of J: through the potential that it is lensed by, and through its blur."""
    if not np.any(term.slopes) and not np.any(term.blur_slopes):
        return {}
    spectra = filtered(unlensed, term)
    derivatives = kernel.potential_derivative(spectra.rows, windows)
    # The blur multiplies the spectra by exp(−q blur/2).
    lensed = kernel.lens(spectra.with_rows(spectra.rows * laplacian(spectra.lmax, False) / -2))
    blur_slopes = (term.blur_slopes * deflection_power(np.ones(len(term.pp))))[..., None, :]
    return {
        name: derivatives[name] * term.slopes[:, None]
        + (window @ lensed[name])[:, None] * blur_slopes
        for name, window in windows.items()
    }
