"""Delensing measured spectra, binned or not, with their covariance."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..base import checks, physics
from ..base.channels import sources_of
from ..base.checks import DELENSED_ALREADY
from ..base.spectra import SpectrumSet
from ..base.types import Array, Spectra, SpectraLike
from ..errors import InputError, warn
from .band_solver import BandSolver, is_measured
from .bandpowers import Bandpowers, PotentialBandpowers
from .calibration import divisors
from .calibration import polarisation_convention as checked_convention
from .comparison import BandComparison
from .covariance import Whitening
from .measured_potential import MeasuredPotential
from .model_check import warn_if_far_from_model

#: The cautions assume that the model is this far off where there are no data.
TAIL_ERROR = 0.05
#: A band is flagged if that moves it by more than this many σ.
MAX_TAIL_SHIFT = 0.1
#: A band is also flagged if delensing multiplies its error by more than this.
MAX_ERROR_GROWTH = 3.0

#: The last ℓ that bands may reach. The widest published windows end near 13,500.
LARGEST_BAND_ELL = 20_000


class _Limit(NamedTuple):
    """A band whose entry in ``sizes`` is above ``largest`` gets the caution ``text``."""

    sizes: Array
    largest: float
    text: str


@dataclass(frozen=True, eq=False, repr=False)
class DelensedBandpowers:
    """The result of `delens_bandpowers`. Arrays over bands are ordered as ``bands`` is.

    :param bands: The delensed values in μK², with their covariance and windows.
    :param lensed_values: The data before delensing, in μK².
    :param lensed_errors: Their errors, in μK².
    :param tail_shift: How far each band moves, in μK², if the model is 5% off where there are no
        data.
    :param potential_errors: The part of each error, in μK², that a measured potential adds in
        quadrature.
    :param pp: The potential that was used, as raw C_L^φφ from L=0.
    :param tail: The unlensed model that was used, as raw C_ℓ in μK² from ℓ=0.
    :param sky: The geometry that was used, "full" or "flat".
    :param order: That of the paper's series, or None for the exact solution.
    :param settings: A record of how the result was made, which is saved with it.
    """

    bands: Bandpowers
    lensed_values: Array
    lensed_errors: Array
    tail_shift: Array
    potential_errors: Array
    pp: Array
    tail: Spectra
    sky: str = "full"
    order: int | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<DelensedBandpowers: {self.bands.description()}; {self.sky} sky>"

    @property
    def error_growth(self) -> Array:
        """What the deconvolution alone multiplies each band's error by."""
        variance = self.bands.errors**2 - self.potential_errors**2
        return np.sqrt(np.maximum(variance, 0)) / self.lensed_errors

    def chi2(
        self,
        unlensed: SpectraLike,
        calibration: float = 1.0,
        *,
        polarisation: float | None = None,
        polarisation_convention: str | None = None,
    ) -> float:
        """χ² of an unlensed theory against the delensed bands.

        :param unlensed: Raw C_ℓ in μK² from ℓ=0. It should reach 200 or more past the data; the
            tail stands in above its end.
        :param calibration: The overall calibration A. The theory is divided by A².
        :param polarisation: The calibration P of polarisation, if there is one.
        :param polarisation_convention: How P acts. "act" divides TE by A²P and EE by A²P², and
            "spt" divides them by AP and P². The default is the data set's own.
        """
        spectra = SpectrumSet.from_mapping(unlensed, "unlensed")
        # Unlensed BB holds only tensors, and may end early.
        used = {name: spectra[name] for name in spectra.keys() & self.tail.keys() - {"bb"}}
        physics.check_raw(used, "unlensed", refuse=False)
        lmax = min(map(len, [*self.tail.values(), *used.values()])) - 1
        if polarisation is not None:
            polarisation_convention = checked_convention(self.bands, polarisation_convention)
        factors = divisors(self.bands, calibration, polarisation, polarisation_convention)
        return comparison_with(self, lmax).chi2(spectra, factors)

    def cautions(self) -> list[str]:
        """Where noise amplification or the tail model makes the result unreliable."""
        limits = (
            _Limit(
                self.error_growth,
                MAX_ERROR_GROWTH,
                "delensing multiplies the errors by up to {:.2g}",
            ),
            _Limit(
                np.abs(self.tail_shift) / self.bands.errors,
                MAX_TAIL_SHIFT,
                f"a {TAIL_ERROR:.0%} error in the model, where there are no data, moves the "
                "result by up to {:.2g}σ",
            ),
        )
        lines = [self._tail_caution()]
        for name in self.bands.windows:
            rows = self.bands.rows(name)
            for limit in limits:
                sizes = limit.sizes[rows]
                flagged = self.bands.ell[rows][sizes > limit.largest]
                if len(flagged):
                    lines.append(
                        f"{name.upper()}, {len(flagged)} of the bands in ℓ = {flagged.min():.0f}–"
                        f"{flagged.max():.0f}: {limit.text.format(sizes.max())}."
                    )
        return lines

    def _tail_caution(self) -> str:
        if not any(values.any() for values in self.tail.values()):
            return "With no tail, the last few hundred multipoles are too high (by 40% at ℓ=2000)."
        return (
            "The last 200 or so multipoles depend on the tail model: if that is off by "
            f"{TAIL_ERROR:.0%}, bands move by up to "
            f"{np.max(np.abs(self.tail_shift) / self.bands.errors):.2g}σ."
        )


def delens_bandpowers(
    data: Bandpowers,
    pp: Any,
    *,
    tail: SpectraLike | None,
    measured: PotentialBandpowers | None = None,
    order: int | None = None,
    sky: str = "full",
) -> DelensedBandpowers:
    """Delens measured spectra and carry their covariance through: Σ → T Σ Tᵀ.

    There is a warning if the data are far from the lensed model, with the likely cause.

    :param data: The lensed bandpowers, in μK².
    :param pp: Raw, dimensionless C_L^φφ from L=0.
    :param tail: A model of the unlensed spectra, as raw C_ℓ in μK² from ℓ=0 to well past the data
        (see `lensing_range`). It stands in wherever there are no data, and gives the shape within
        a bin. None, the paper's truncation, puts zero there.
    :param measured: Bandpowers of the potential. With them, ``pp`` is only its fiducial shape, and
        their errors join the covariance.
    :param order: That of the paper's series, or None for the exact solution, as in `delens`.
    :param sky: The geometry, "full" or "flat".
    """
    result, _ = delens_with_solver(data, pp, tail, measured, order, sky, data.lmax)
    if tail is not None:
        warn_if_far_from_model(data, tail, result.pp, sky)
    warn_if_noise_grows(result)
    return result


def comparison_with(
    result: DelensedBandpowers,
    lmax: int,
    rows: np.ndarray | None = None,
    solver: BandSolver | None = None,
) -> BandComparison:
    """What gives χ² of spectra that end at ``lmax`` against the ``rows`` of a result, or all.

    To save time, pass the ``solver`` that made the result, if it reaches ``lmax``.
    """
    bands = result.bands
    model = SpectrumSet.of(result.tail)
    if not bands.lmax <= lmax <= model.lmax:
        raise InputError(
            f"The theory must end between the data's last ℓ, {bands.lmax}, and the tail's, "
            f"{model.lmax}; it ends at {lmax}."
        )
    if solver is None:
        solver = BandSolver(bands, result.pp, lmax, result.sky, result.order)
    return BandComparison(bands, result.lensed_values, model, solver, lmax, rows)


def check_delensable(data: Bandpowers) -> None:
    """Refuse, before any model is computed for them, data that cannot be delensed."""
    if data.is_delensed:
        raise InputError(f"These bands are {DELENSED_ALREADY}")
    if data.lmax > LARGEST_BAND_ELL:
        raise InputError(
            f"The bands reach ℓ={data.lmax}, and the limit for delensing is {LARGEST_BAND_ELL}. "
            "Correct the last bin, or leave it out with lmax."
        )


def warn_if_noise_grows(result: DelensedBandpowers, rows: np.ndarray | None = None) -> None:
    """Warn if delensing multiplies any band's error by more than 30."""
    used = slice(None) if rows is None else rows
    growth = result.error_growth[used]
    if growth.max() > physics.MAX_AMPLIFICATION:
        ell = result.bands.ell[used][growth.argmax()]
        warn(
            "error growth",
            f"Delensing multiplies the error of the band at ℓ={ell:.0f} by {growth.max():.2g}: "
            "lensing has erased structure that fine. Use wider bins, or lower lmax.",
        )


def delens_with_solver(
    data: Bandpowers,
    pp: Any,
    tail: SpectraLike | None,
    measured: PotentialBandpowers | None,
    order: int | None,
    sky: str,
    lmax: int,
) -> tuple[DelensedBandpowers, BandSolver]:
    """`delens_bandpowers`, and its solver, which a `BandComparison` up to ``lmax`` can reuse."""
    order = checks.checked_order(order)
    check_delensable(data)
    pp = physics.checked_potential(pp, data.lmax)
    if measured is not None and tail is None:
        raise InputError("A measured potential needs a tail: its errors act on that model.")
    model = _checked_model(tail, data, len(pp))
    if measured is not None:
        potential = MeasuredPotential(measured, pp, tail)
        pp = potential.pp
    outside = {patch: _unmeasured_part(model, data, patch) for _, patch, _ in data.parts()}
    if order is not None and len(outside) > 1:
        raise InputError("The paper's series is for data of one patch. Leave order out.")
    solver = BandSolver(data, pp, lmax, sky, order)

    # The paper's series acts on the data themselves, not on their difference from a model.
    start = model if order is None else next(iter(outside.values()))
    lensed_start = solver.lensed_bands(start)
    tail_shift = np.zeros(len(data.values))
    for _, patch, rows in data.parts():
        inside = start.with_rows(start.rows - outside[patch].rows)
        lensed_outside = lensed_start - solver.lensed_bands_to_lmax(inside)
        tail_shift[rows] = (data.bin(outside[patch]) - solver.apply(lensed_outside))[rows]
    values = data.bin(start) + solver.apply(data.values - lensed_start)
    covariance = solver.propagate(data.covariance)
    potential_variance = np.zeros(len(values))
    if measured is not None:
        # Derivatives of the model, not of the data: those would be correlated with the noise.
        jacobian = solver.apply(potential.derivatives(data, model, sky))
        modes = jacobian @ Whitening(measured.covariance, "the potential's bandpowers").root
        covariance += modes @ modes.T
        potential_variance = (modes**2).sum(axis=1)
    result = DelensedBandpowers(
        bands=replace(
            data, values=values, covariance=covariance, is_delensed=True, simulations=None
        ),
        lensed_values=data.values,
        lensed_errors=data.errors,
        tail_shift=TAIL_ERROR * tail_shift,
        potential_errors=np.sqrt(potential_variance),
        pp=pp.copy(),
        tail=dict(start),
        sky=sky,
        order=order,
    )
    return result, solver


def _checked_model(tail: SpectraLike | None, data: Bandpowers, default_length: int) -> SpectrumSet:
    """The spectra that the data depend on, padded to one length; absent BB is zero."""
    names = list(dict.fromkeys(s for name in data.windows for s in sources_of(name)))
    if tail is None:
        return SpectrumSet.of(dict.fromkeys(names, np.zeros(default_length)))
    given = SpectrumSet.from_mapping(tail, "tail")
    physics.tail_spectra_needed(given, data.windows, data.lmax)
    model = given.only(names).resized(max(given.lengths.get(name, 0) for name in names) - 1)
    model.check_finite("tail")
    return model


def _unmeasured_part(model: SpectrumSet, data: Bandpowers, patch: str) -> SpectrumSet:
    """The model where a patch has no data, and zero elsewhere."""
    parts = {}
    for name, values in model.items():
        parts[name] = np.where(is_measured(data, name, patch, len(values)), 0, values)
    return SpectrumSet.of(parts)
