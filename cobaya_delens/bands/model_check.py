"""Comparing lensed bands with the lensed model, to notice data that cannot be right.

No reader can tell that a well-formed file holds the wrong spectrum or is in the wrong unit. Its χ²
against the model can, and the cause is the simple change to the model that removes most of that χ².
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import permutations

import numpy as np

from ..base.spectra import SpectrumSet
from ..base.types import CMB_SPECTRA, Array, SpectraLike
from ..errors import InputError, warn
from ..kernels.operator import lensed_spectra
from .bandpowers import Bandpowers
from .covariance import Whitening

#: A cause is named only if it lowers χ² by this much, which is 10σ.
_LEAST_GAIN = 100.0
#: It must also remove this share of χ²'s excess over the number of bands.
_LEAST_SHARE = 0.8
#: With no such cause, χ² per band may reach this, as it does if the model is another cosmology.
_MAX_CHI2_PER_BAND = 3.0
#: Added to the χ² of a fitted factor, so that a cause with nothing to fit wins a tie.
_COST_OF_A_FIT = 25.0


def warn_if_far_from_model(data: Bandpowers, unlensed: SpectraLike, pp: Array, sky: str) -> None:
    """Warn if χ² against the model is far too high. ``unlensed`` is raw C_ℓ in μK² from ℓ=0."""
    given = SpectrumSet.from_mapping(unlensed, "tail")
    usable = {name: c for name, c in given.items() if np.isfinite(c).all()}
    model = SpectrumSet.of(usable).resized(given.lmax).only(CMB_SPECTRA)
    lensed = lensed_spectra(model, pp, data.lmax, sky, smooth=True)
    whiten = _whitening(data)
    values = whiten(data.values)
    count = len(data.values)
    chi2 = np.sum((values - whiten(data.bin(lensed))) ** 2)
    if chi2 < _LEAST_GAIN:
        return
    causes = {text: whiten(bands) for text, bands in _other_models(data, lensed, model)}
    fits = {text: float(np.sum((values - bands) ** 2)) for text, bands in causes.items()}
    # A calibration may be 1% off, so a factor is tried only for a χ² that is 10σ too high.
    if chi2 > count + 10 * np.sqrt(2 * count):
        fits.update(_fitted_factors(data, data.bin(lensed), whiten))
    cause = min(fits, key=fits.__getitem__)
    if fits[cause] > min(chi2 - _LEAST_GAIN, chi2 - _LEAST_SHARE * (chi2 - count)):
        if chi2 < _MAX_CHI2_PER_BAND * count + _LEAST_GAIN:
            return
        cause = "Check their multipoles and errors, and the model's cosmology."
    warn(
        "data far from the model",
        f"The data have χ² = {chi2:.4g} for {count} bands against the lensed model. {cause} The "
        "data must be lensed and in μK², and the tail must be raw C_ℓ in μK², of a cosmology that "
        "fits them.",
    )


def _whitening(data: Bandpowers) -> Callable[[Array], Array]:
    """What turns a vector over the bands into independent numbers of unit variance."""
    errors = data.errors
    if np.count_nonzero(data.covariance) > len(errors):
        # A covariance that is not positive definite is refused only where a fit needs its inverse.
        with suppress(InputError):
            return Whitening(data.covariance, "the data")
    return lambda values: values / errors


def _parts(data: Bandpowers) -> Iterator[tuple[str, np.ndarray]]:
    """All the bands and then each spectrum's: a subject for a sentence, and a mask."""
    every = np.arange(len(data.values))
    yield "The data are", np.ones(len(every), dtype=bool)
    if len(data.windows) > 1:
        for name in data.windows:
            yield f"{name.upper()} is", np.isin(every, every[data.rows(name)])


def _other_models(
    data: Bandpowers, lensed: SpectrumSet, unlensed: SpectrumSet
) -> Iterator[tuple[str, Array]]:
    """Each cause that has nothing to fit, with the bands that it predicts."""
    expected = data.bin(lensed)
    for subject, rows in _parts(data):
        text = f"{subject} closer to the unlensed model, and so may be unlensed already."
        yield text, np.where(rows, data.bin(unlensed), expected)
    if "te" in data.windows:
        yield "TE seems to have the opposite sign.", data.bin({**lensed, "te": -lensed["te"]})
    for order in permutations(CMB_SPECTRA, len(data.windows)):
        held = dict(zip(data.windows, order, strict=True))
        if moved := [f"{a.upper()} looks like {b.upper()}" for a, b in held.items() if a != b]:
            text = f"The spectra seem to be swapped or misnamed: {', '.join(moved)}."
            swapped = SpectrumSet.of({name: lensed[other] for name, other in held.items()})
            yield text, data.bin(swapped)


def _fitted_factors(
    data: Bandpowers, expected: Array, whiten: Callable[[Array], Array]
) -> Iterator[tuple[str, float]]:
    """The best constant factor for all the bands and for each spectrum's, with its χ²."""
    residual = whiten(data.values - expected)
    for subject, rows in _parts(data):
        shape = whiten(np.where(rows, expected, 0))
        if shape.any():
            change = shape @ residual / (shape @ shape)
            chi2 = np.sum((residual - change * shape) ** 2) + _COST_OF_A_FIT
            yield f"{subject} {1 + change:.3g} times the model.", chi2
