"""A mock survey: its noise, its range and its sky fraction."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..bands.bandpowers import Bandpowers, tophat_windows
from ..base import checks
from ..base.deflection import measure
from ..base.limits import check_memory
from ..base.types import LMIN, Array, Spectra, SpectraLike
from ..errors import InputError
from .covariance import checked_fsky, diagonal_in_ell, gaussian_variance
from .noise import white_noise


@dataclass(frozen=True)
class Survey:
    """Noise is in μK arcmin, ``noise_p`` by default √2 ``noise_t``; ``beam`` is FWHM in arcmin.

    ``curves`` are raw N_ℓ from ℓ=0 that replace the white noise, or add that of pp.
    """

    spectra: tuple[str, ...]
    lmin: int
    lmax: int
    fsky: float
    beam: float
    noise_t: float
    noise_p: float | None = None
    curves: Spectra = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        checks.checked_integer(self.lmax, "lmax", checks.checked_integer(self.lmin, "lmin", LMIN))
        checked_fsky(self.fsky)
        growth = white_noise(self.lmax, noise_t=1, beam=self.beam)["tt"]
        if growth[-1] > np.exp(100) * growth[0]:
            raise InputError(
                f"A beam of {self.beam} arcmin leaves no signal at lmax={self.lmax}. Lower lmax."
            )
        checks.checked_number(self.noise_t, "noise_t")
        checks.checked_number(self.noise_p or 0, "noise_p")

    @cached_property
    def noise(self) -> Spectra:
        """Raw N_ℓ from ℓ=0 for tt, ee, bb and any other of ``curves``."""
        white = white_noise(self.lmax, noise_t=self.noise_t, beam=self.beam, noise_p=self.noise_p)
        return {**white, **self.curves}

    def with_noise(self, spectra: SpectraLike) -> Spectra:
        """C_ℓ + N_ℓ in μK² for ℓ = 0 … lmax."""
        noise, end = {**self.noise, "te": np.zeros(self.lmax + 1)}, self.lmax + 1
        return {name: spectra[name][:end] + noise[name][:end] for name in noise if name in spectra}

    def modes(self) -> Array:
        """(2ℓ+1) f_sky for ℓ = 0 … lmax."""
        return 2 * measure(self.lmax, flat=False) * float(self.fsky)

    def observe(self, lensed: SpectraLike, bin_width: int, seed: int | None) -> Bandpowers:
        """Bandpowers of lensed raw C_ℓ in μK², with Gaussian scatter if there is a ``seed``.

        Cov(C^ab, C^cd) = (Ĉ^ac Ĉ^bd + Ĉ^ad Ĉ^bc)/((2ℓ+1) f_sky), where Ĉ includes the noise.
        """
        first = np.arange(
            self.lmin, self.lmax + 1, checks.checked_integer(bin_width, "bin_width", 1)
        )
        last = np.append(first[1:] - 1, self.lmax)
        count = len(first) * len(self.spectra)
        check_memory(4 * count**2, f"A mock with {count} bands")
        window, total = tophat_windows(first, last), self.with_noise(lensed)

        covariance = diagonal_in_ell(
            dict.fromkeys(self.spectra, sparse.csr_array(window)), partial(gaussian_variance, total)
        ) / float(self.fsky)
        values = np.concatenate([window @ lensed[name][: self.lmax + 1] for name in self.spectra])
        if seed is not None:
            generator = np.random.default_rng(checks.checked_integer(seed, "seed", 0))
            values += np.linalg.cholesky(covariance) @ generator.standard_normal(count)
        centres = np.tile((first + last) / 2, len(self.spectra))
        return Bandpowers(dict.fromkeys(self.spectra, window), centres, values, covariance)

    @np.errstate(divide="ignore", invalid="ignore")  # the check at the end says it better
    def wishart_chi2(self, observed: SpectraLike, theory: SpectraLike) -> float:
        """Σ_ℓ (2ℓ+1) f_sky [tr(Ĉ C⁻¹) − ln |Ĉ C⁻¹| − n], for raw C_ℓ in μK² without noise.

        Without te among the spectra, T and E count as independent.
        """
        used = slice(self.lmin, self.lmax + 1)
        data, model = (
            {k: c[used] for k, c in self.with_noise(s).items()} for s in (observed, theory)
        )
        joint = ("tt", "te", "ee") if "te" in self.spectra else ()
        terms = []
        for name in self.spectra:
            if name not in joint:
                terms.append((data[name] / model[name], data[name] / model[name], 1))
        if joint:
            determinant = model["tt"] * model["ee"] - model["te"] ** 2
            trace = (
                data["tt"] * model["ee"] + data["ee"] * model["tt"] - 2 * data["te"] * model["te"]
            )
            ratio = (data["tt"] * data["ee"] - data["te"] ** 2) / determinant
            terms.append((trace / determinant, ratio, 2))
        if not all(np.all((ratio > 0) & np.isfinite(ratio)) for _, ratio, _ in terms):
            raise InputError(
                "Signal plus noise is not positive at every ℓ, so the likelihood is undefined. "
                "Give the survey some noise."
            )
        return float(sum(self.modes()[used] @ (t - np.log(r) - n) for t, r, n in terms))
