"""The exact lensing kernels of one potential."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base import checks
from ..base.limits import check_memory
from ..base.types import CHANNELS, LMIN, Array, Spectra, SpectraLike
from ..errors import InputError
from ..kernels.channels import systems_of
from . import physics
from .engine import KernelEngine


class LensingKernel:
    """δK in C̃ = (I + δK) C, on all angles, for one lensing potential.

    ``pp`` is raw, dimensionless C_L^φφ indexed by L from 0. It is used as given and must reach
    ``lmax``. ``sky`` is "full" or "flat". Matrices are kept from their second use.
    Rows and columns below ℓ=2 are zero.
    """

    def __init__(
        self, pp: Any, lmax: int, *, lmax_unlensed: int | None = None, sky: str = "full"
    ) -> None:
        lmax = checks.checked_integer(lmax, "lmax", LMIN)
        lmax_unlensed = checks.checked_integer(
            lmax if lmax_unlensed is None else lmax_unlensed, "lmax_unlensed", lmax
        )
        self._engine = KernelEngine(physics.checked_potential(pp, lmax), lmax, lmax_unlensed, sky)

    @classmethod
    def from_engine(cls, engine: KernelEngine) -> "LensingKernel":
        """The public face of an engine that the package has set up, with its cache."""
        kernel = cls.__new__(cls)
        kernel._engine = engine  # noqa: SLF001 (its own class)
        return kernel

    @property
    def pp(self) -> Array:
        """The potential, read-only."""
        return self._engine.pp

    @property
    def lmax(self) -> int:
        """The last ℓ of the lensed spectra."""
        return self._engine.lmax

    @property
    def lmax_unlensed(self) -> int:
        """The last ℓ' of `matrix`."""
        return self._engine.lmax_unlensed

    @property
    def sky(self) -> str:
        """Either "full" or "flat"."""
        return self._engine.sky

    def __repr__(self) -> str:
        return (
            f"LensingKernel(pp to L={len(self.pp) - 1}, lmax={self.lmax}, "
            f"lmax_unlensed={self.lmax_unlensed}, sky={self.sky!r})"
        )

    def matrix(self, channel: str) -> Array:
        """δK of "tt", "plus" (EE+BB), "minus" (EE−BB) or "te", as a new array.

        It has shape (lmax+1, lmax_unlensed+1), both indices are ℓ from 0, and it acts on raw C_ℓ.
        """
        checks.checked_choice(channel, "kernel", CHANNELS)
        return self._engine.own_matrix(channel)

    def delens(
        self, lensed: SpectraLike, *, tail: SpectraLike | None, order: int | None = None
    ) -> Spectra:
        """`cobaya_delens.delens` up to this kernel's lmax, reusing its matrices."""
        order = checks.checked_order(order)
        spectra = physics.lensed_to_lmax(lensed, self.lmax)
        above = None if tail is None else physics.checked_tail(tail, spectra, self.lmax)
        delensed = self._engine.delens(spectra, above, order)
        self._engine.warn_if_ill_posed()
        return {"ell": np.arange(self.lmax + 1), **delensed}

    def delensed_covariance(
        self, covariance: Any, spectra: str | Iterable[str] = "tt", *, order: int | None = None
    ) -> Array:
        """Σ → M⁻¹ Σ M⁻ᵀ with M = I + δK: the covariance of what `delens` returns.

        ``covariance`` is that of the lensed raw C_ℓ for ℓ = 0 … lmax of each of ``spectra`` in
        turn, or just its diagonal. With both "ee" and "bb" the result includes their mixing.
        The potential and the tail are taken as exact.
        """
        names, order = checks.checked_names(spectra), checks.checked_order(order)
        size = len(names) * (self.lmax + 1)
        check_memory(5 * size**2, f"A {size} × {size} covariance")
        result = np.asarray(covariance, dtype=float)
        if result.shape not in ((size,), (size, size)) or not np.isfinite(result).all():
            raise InputError(
                f"The covariance must be finite, with shape ({size}, {size}) or ({size},): "
                f"ℓ = 0 … {self.lmax} for each of {', '.join(names)}. Its shape is {result.shape}."
            )
        if result.ndim == 1:
            result = np.diag(result)
        self._engine.warn_if_ill_posed()
        for _ in range(2):
            solved = self._engine.solve(
                dict(zip(names, np.split(result, len(names)), strict=True)), order
            )
            result = np.vstack([solved[name] for name in names]).T
        return (result + result.T) / 2

    def log_determinant(self, spectra: str | Iterable[str] = "tt") -> float:
        """ln |I + δK| over ℓ ≤ lmax for these spectra: the Jacobian of lensing.

        The likelihood of lensed data is that of the delensed data, less this.
        """
        diagonals = [
            np.diagonal(self._engine.lu(s)[0]) for s in systems_of(checks.checked_names(spectra))
        ]
        return float(np.log(np.abs(diagonals)).sum())

    def noise_amplification(self) -> Array:
        """e^{ℓ(ℓ+1)⟨α²⟩/2} for ℓ = 0 … lmax: about how much delensing multiplies per-ℓ noise."""
        return self._engine.noise_amplification()
