"""The exact lensing kernels of one potential."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..base import checks, physics
from ..base.channels import sources_of
from ..base.types import CHANNELS, LMIN, Array, Spectra, SpectraLike
from ..errors import InputError
from ..kernels.operator import Kernel
from .solver import Solver
from .transform import delens


class LensingKernel:
    """δK in C̃ = (I + δK) C, on all angles, for one lensing potential.

    ``pp`` is raw, dimensionless C_L^φφ indexed by L from 0. It is used as given and must reach
    ``lmax``. ``sky`` is "full" or "flat". A matrix is built only when it is asked for.
    Rows and columns below ℓ=2 are zero.
    """

    def __init__(
        self, pp: Any, lmax: int, *, lmax_unlensed: int | None = None, sky: str = "full"
    ) -> None:
        lmax = checks.checked_integer(lmax, "lmax", LMIN)
        lmax_unlensed = checks.checked_multipole(
            lmax if lmax_unlensed is None else lmax_unlensed, "lmax_unlensed", lmax
        )
        pp = physics.checked_potential(pp, lmax).copy()
        pp.flags.writeable = False
        self._kernel = Kernel(pp, lmax, lmax_unlensed, sky)
        self._solver = Solver(self._kernel)

    @classmethod
    def from_engine(cls, engine: Any) -> "LensingKernel":
        """A kernel with the ``pp``, ``lmax``, ``lmax_unlensed`` and ``sky`` of another object."""
        return cls(engine.pp, engine.lmax, lmax_unlensed=engine.lmax_unlensed, sky=engine.sky)

    @property
    def pp(self) -> Array:
        """The potential, read-only."""
        return self._kernel.pp

    @property
    def lmax(self) -> int:
        """The last ℓ of the lensed spectra."""
        return self._kernel.lmax

    @property
    def lmax_unlensed(self) -> int:
        """The last ℓ' of `matrix`."""
        return self._kernel.lmax_unlensed

    @property
    def sky(self) -> str:
        """Either "full" or "flat"."""
        return self._kernel.sky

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
        return self._kernel.matrix(channel)

    def unlensed_derivative(
        self, spectra: str | Iterable[str] = "tt", *, windows: Any = None
    ) -> dict[tuple[str, str], Array]:
        """∂C̃^a/∂C^x, for each lensed spectrum a of ``spectra`` and each unlensed x it depends on.

        The keys are (a, x), such as ("bb", "ee"). Each matrix is [ℓ, ℓ'] from 0 to lmax and to
        ``lmax_unlensed``, acts on raw C_ℓ', and includes the identity where a is x.

        With ``windows`` the rows are bands. They are one matrix [band, ℓ from 0] that acts on raw
        C_ℓ, or a mapping with one for each spectrum, such as `Bandpowers.windows`.
        """
        names = checks.checked_names(spectra)
        return self._kernel.response(checks.windows_by_name(windows, names, self.lmax))

    def potential_derivative(self, unlensed: SpectraLike, *, windows: Any = None) -> Spectra:
        """∂C̃_ℓ/∂C_L^φφ at this potential, for each of the spectra that `lens` would return.

        ``unlensed`` is as for `lens`, and all of it is used. Each matrix is [ℓ, L] from 0 to lmax
        and to the end of ``pp``, for raw C_ℓ and raw C_L^φφ; times ``pp``, it is the derivative by
        ln C_L^φφ. ``windows`` are as for `unlensed_derivative`, and a mapping chooses the spectra.
        """
        spectra, pp, lmax = physics.checked_unlensed(unlensed, self.pp, self.lmax)
        names = checks.checked_names(windows) if isinstance(windows, Mapping) else spectra
        if missing := [name for name in names if not spectra.keys() & sources_of(name)]:
            raise InputError(f"There are windows for {missing[0]}, but unlensed lacks it. Add it.")
        windows = checks.windows_by_name(windows, names, lmax)
        return Kernel(pp, lmax, spectra.lmax, self.sky).potential_derivative(spectra.rows, windows)

    def delens(
        self, lensed: SpectraLike, *, tail: SpectraLike | None, order: int | None = None
    ) -> Spectra:
        """`cobaya_delens.delens` up to this kernel's lmax."""
        return delens(lensed, self.pp, tail=tail, lmax=self.lmax, order=order, sky=self.sky)

    def delensed_covariance(
        self, covariance: Any, spectra: str | Iterable[str] = "tt", *, order: int | None = None
    ) -> Array:
        """Σ → M⁻¹ Σ M⁻ᵀ with M = I + δK: the covariance of what `delens` returns.

        ``covariance`` is that of the lensed raw C_ℓ for ℓ = 0 … lmax of each of ``spectra`` in
        turn, or just its diagonal. With both "ee" and "bb" the result includes their mixing.
        The potential and the tail are taken as exact.
        """
        names, order = checks.checked_names(spectra), checks.checked_order(order)
        result = checks.checked_spectrum_covariance(covariance, names, self.lmax)
        physics.warn_if_ill_posed(self.pp, self.lmax)
        solver = self._solver if order is None else Solver(self._kernel, order)
        return solver.propagate(result, names)

    def log_determinant(self, spectra: str | Iterable[str] = "tt") -> float:
        """ln |I + δK| over ℓ ≤ lmax for these spectra: the Jacobian of lensing.

        The likelihood of lensed data is that of the delensed data, less this.
        """
        return self._solver.log_determinant(checks.checked_names(spectra))

    def noise_amplification(self) -> Array:
        """e^{ℓ(ℓ+1)⟨α²⟩/2} for ℓ = 0 … lmax: about how much delensing multiplies per-ℓ noise."""
        return self._kernel.noise_amplification()
