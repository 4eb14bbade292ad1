"""Delensing measured spectra, binned or not, with their covariance."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..base import checks
from ..base.types import Array, Spectra, SpectraLike
from ..errors import InputError
from ..lensing import physics
from .band_solver import BandSolver, covered, sources_of
from .bandpowers import Bandpowers, PotentialBandpowers
from .measured_potential import lensing_derivatives, measured_potential

#: How wrong the model is taken to be where there are no data, in judging the result.
TAIL_ERROR = 0.05
#: A band is flagged if that moves it by more than this many σ...
MAX_TAIL_SHIFT = 0.1
#: ...or if delensing multiplies its error by more than this.
MAX_ERROR_GROWTH = 3.0


@dataclass(frozen=True, eq=False)
class DelensedBandpowers:
    """The result of `delens_bandpowers`. Arrays over bands are in μK², ordered as ``bands`` is.

    ``bands`` holds the delensed values, their covariance and the windows. ``pp`` and ``tail`` are
    the raw potential and unlensed model that were used, indexed by ℓ from 0. ``tail_shift`` is
    how far each band moves if the model is 5% off where there are no data, and
    ``potential_errors`` is the part of each error that a measured potential adds in quadrature.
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

    def chi2(self, unlensed: SpectraLike, calibration: float = 1.0) -> float:
        """χ² of an unlensed theory: raw C_ℓ in μK² from ℓ=0, divided by ``calibration``².

        It should reach 200 or more past the data; the tail stands in above its end.
        """
        spectra = checks.cmb_spectra(unlensed, "unlensed")
        lmax = min(checks.checked_lmax(None, spectra, "unlensed"), tail_lmax(self.tail))
        return BandComparison(self, lmax).chi2(spectra, calibration)

    def cautions(self) -> list[str]:
        """Where noise amplification or the tail model makes the result unreliable."""
        errors = self.bands.errors
        growth = np.sqrt(np.maximum(errors**2 - self.potential_errors**2, 0)) / self.lensed_errors
        tests = (
            (growth, MAX_ERROR_GROWTH, "delensing multiplies the errors by up to {:.2g}"),
            (
                np.abs(self.tail_shift) / errors,
                MAX_TAIL_SHIFT,
                f"a {TAIL_ERROR:.0%} error in the model, where there are no data, moves the "
                "result by up to {:.2g}σ",
            ),
        )
        lines = [self._tail_caution()]
        for name in self.bands.windows:
            rows = self.bands.rows(name)
            for size, limit, text in tests:
                if len(flagged := self.bands.ell[rows][size[rows] > limit]):
                    lines.append(
                        f"{name.upper()}, {len(flagged)} of the bands in ℓ = {flagged[0]:.0f}–"
                        f"{flagged[-1]:.0f}: {text.format(size[rows].max())}."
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


def tail_lmax(tail: Spectra) -> int:
    """The last ℓ of a model whose spectra are equally long."""
    return len(next(iter(tail.values()))) - 1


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

    ``pp`` is raw C_L^φφ from L=0. ``tail`` is a model of the unlensed spectra, raw C_ℓ in μK²
    from ℓ=0 to well past the data (see `lensing_range`). It stands in wherever there are no data
    and gives the shape within a bin; None, the paper's truncation, puts zero there. With
    ``measured``, ``pp`` is only the fiducial shape of the potential, and the errors of the
    measured bandpowers join the covariance. ``order`` and ``sky`` are as in `delens`.
    """
    order = checks.checked_order(order)
    fiducial = physics.checked_potential(pp, data.lmax)
    if measured is not None and tail is None:
        raise InputError("A measured potential needs a tail: its errors act on that model.")
    pp = fiducial if measured is None else measured_potential(measured, fiducial)
    model = _checked_model(tail, data, len(pp))
    outside = {name: c * ~covered(data, name, len(c)) for name, c in model.items()}
    solver = BandSolver(data, pp, data.lmax, sky, order)

    # The paper's series acts on the data themselves, not on their distance from a model.
    start = model if order is None else outside
    values = data.bin(start) + solver.apply(data.values - solver.lensed_bands(start))
    covariance = solver.propagate(data.covariance)
    potential_variance = np.zeros(len(values))
    if measured is not None:
        # Derivatives of the model, not of the data: those would be correlated with the noise.
        derivatives = lensing_derivatives(measured, fiducial, model, data.lmax, sky)
        jacobian = solver.apply(np.column_stack([data.bin(d) for d in derivatives]))
        modes = jacobian @ cholesky(measured.covariance, "the potential's bandpowers")
        covariance += modes @ modes.T
        potential_variance = (modes**2).sum(axis=1)
    return DelensedBandpowers(
        bands=replace(data, values=values, covariance=covariance),
        lensed_values=data.values,
        lensed_errors=data.errors,
        tail_shift=TAIL_ERROR * (data.bin(outside) - solver.apply(solver.lensed_bands(outside))),
        potential_errors=np.sqrt(potential_variance),
        pp=pp.copy(),
        tail=start,
        sky=sky,
        order=order,
    )


def _checked_model(tail: SpectraLike | None, data: Bandpowers, default_length: int) -> Spectra:
    """The spectra that the data draw on, padded to one length; absent BB is zero."""
    names = list(dict.fromkeys(s for name in data.windows for s in sources_of(name)))
    if tail is None:
        return {name: np.zeros(default_length) for name in names}
    given = checks.cmb_spectra(tail, "tail")
    physics.check_tail_reach(given, data.windows, data.lmax)
    length = max(len(given[name]) for name in names if name in given)
    model = {name: np.zeros(length) for name in names}
    for name in given.keys() & model.keys():
        checks.check_finite(given[name], f"tail[{name!r}]")
        model[name][: len(given[name])] = given[name]
    expected = data.bin(model)
    for name in data.windows.keys() & {"tt", "ee"}:
        rows = data.rows(name)
        weights = 1 / data.errors[rows]
        ratio = np.abs(expected[rows]) @ weights / (np.abs(data.values[rows]) @ weights)
        if not 1e-3 < ratio < 30:
            checks.warn(
                f"tail[{name!r}] is {ratio:.2g} times the data. It must be raw C_ℓ in μK² at "
                "every ℓ, and the data must be in μK²."
            )
    return model


def cholesky(covariance: Array, name: str) -> Array:
    """The lower-triangular root of a covariance."""
    try:
        return linalg.cholesky(covariance, lower=True, check_finite=False)
    except linalg.LinAlgError:
        raise InputError(
            f"The covariance of {name} is not positive definite. Check that it is complete and "
            "in the order of the bands."
        ) from None


class BandComparison:
    """χ² of unlensed spectra, given up to ``lmax``, against delensed bands.

    The theory goes through the bands' exact response, W C_model + T W (I + δK)(C − C_model), so
    the shape assumed within each bin drops out. ``rows`` selects bands.
    """

    def __init__(
        self, result: DelensedBandpowers, lmax: int, rows: np.ndarray | None = None
    ) -> None:
        bands, self._model, self.lmax = result.bands, result.tail, lmax
        if not bands.lmax <= lmax <= tail_lmax(self._model):
            raise InputError(
                f"The theory must end between the data's last ℓ, {bands.lmax}, and the tail's, "
                f"{tail_lmax(self._model)}; it ends at {lmax}."
            )
        solver = BandSolver(bands, result.pp, lmax, result.sky, result.order)
        self._responses = solver.responses()
        self._of_model = solver.apply(solver.lensed_bands(self._model))
        self._target = bands.values - bands.bin(self._model) + self._of_model
        self._rows = slice(None) if rows is None else rows
        self._root = cholesky(bands.covariance[self._rows][:, self._rows], "the bands")

    def chi2(self, unlensed: SpectraLike, calibration: float = 1.0) -> float:
        """For raw C_ℓ in μK² from ℓ=0. Without bb, the model's BB is kept."""
        expected = self._of_model.copy()
        for rows, name, response in self._responses:
            if name in unlensed:
                checks.check_finite(unlensed[name], f"unlensed[{name!r}]")
                end = self.lmax + 1
                expected[rows] += response @ (unlensed[name][:end] - self._model[name][:end])
            elif name != "bb":
                raise InputError(f"The theory has no {name}, which these bands depend on.")
        residual = (self._target - expected / calibration**2)[self._rows]
        whitened = linalg.solve_triangular(self._root, residual, lower=True, check_finite=False)
        return float(whitened @ whitened)
