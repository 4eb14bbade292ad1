"""A mock survey: white noise, a Gaussian beam and a sky fraction."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..bands.bandpowers import Bandpowers, tophat_windows
from ..base import checks
from ..base.limits import check_memory
from ..base.types import LMIN, Array, Spectra, SpectraLike
from ..errors import InputError
from ..kernels.integrand import laplacian, measure

_ARCMIN = np.pi / 180 / 60


@dataclass(frozen=True)
class Survey:
    """Noise is in μK arcmin, ``noise_p`` by default √2 ``noise_t``; ``beam`` is FWHM in arcmin."""

    spectra: tuple[str, ...]
    lmin: int
    lmax: int
    fsky: float
    beam: float
    noise_t: float
    noise_p: float | None = None

    def __post_init__(self) -> None:
        checks.checked_integer(self.lmax, "lmax", checks.checked_integer(self.lmin, "lmin", LMIN))
        if not 0 < checks.checked_number(self.fsky, "fsky") <= 1:
            raise InputError(f"fsky must be above 0 and at most 1; got {self.fsky}.")
        checks.checked_number(self.noise_t, "noise_t")
        checks.checked_number(self.noise_p or 0, "noise_p")
        checks.checked_number(self.beam, "beam")
        if self._beam_exponent()[-1] > 100:
            raise InputError(
                f"A beam of {self.beam} arcmin leaves no signal at lmax={self.lmax}. Lower lmax."
            )

    def _beam_exponent(self) -> Array:
        return laplacian(self.lmax, False) * (self.beam * _ARCMIN) ** 2 / (8 * np.log(2))

    def with_noise(self, spectra: SpectraLike) -> Spectra:
        """C_ℓ + N_ℓ in μK² for ℓ = 0 … lmax, with N_ℓ = Δ² exp(ℓ(ℓ+1) θ²/(8 ln 2))."""
        polarised = np.sqrt(2) * self.noise_t if self.noise_p is None else self.noise_p
        depth = {"tt": self.noise_t, "ee": polarised, "bb": polarised, "te": 0.0}
        beam = np.exp(self._beam_exponent())
        return {
            name: spectra[name][: self.lmax + 1] + (depth[name] * _ARCMIN) ** 2 * beam
            for name in depth
            if name in spectra
        }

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

        def power(a: str, b: str) -> Array:
            return np.asarray(total.get(a + b, total.get(b + a, np.zeros(self.lmax + 1))))

        def block(left: str, right: str) -> Array:
            (a, b), (c, d) = tuple(left), tuple(right)
            per_ell = (power(a, c) * power(b, d) + power(a, d) * power(b, c)) / self.modes()
            return np.diag(sparse.csr_array(window.multiply(window)) @ per_ell)

        covariance = np.block([[block(a, b) for b in self.spectra] for a in self.spectra])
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
