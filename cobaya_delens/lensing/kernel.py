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

    A matrix is built only when it is asked for. Rows and columns below ℓ=2 are zero. Threads may
    share a kernel.

    :param pp: Raw, dimensionless C_L^φφ indexed by L from 0. It is used as given, and must reach
        ``lmax``.
    :param lmax: The last ℓ of the lensed spectra.
    :param lmax_unlensed: The last ℓ' of the unlensed ones, by default ``lmax``.
    :param sky: "full" or "flat".
    """

    def __init__(
        self, pp: Any, lmax: int, *, lmax_unlensed: int | None = None, sky: str = "full"
    ) -> None:
        lmax = checks.checked_integer(lmax, "lmax", LMIN)
        if lmax_unlensed is None:
            lmax_unlensed = lmax
        lmax_unlensed = checks.checked_multipole(lmax_unlensed, "lmax_unlensed", lmax)
        pp = physics.checked_potential(pp, lmax).copy()
        pp.flags.writeable = False
        self._kernel = Kernel(pp, lmax, lmax_unlensed, sky)
        self._solver = Solver(self._kernel)

    @classmethod
    def from_engine(cls, engine: Any) -> "LensingKernel":
        """A kernel with the settings of another object.

        :param engine: Anything with the attributes ``pp``, ``lmax``, ``lmax_unlensed`` and ``sky``.
        """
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
        """δK of one channel, as a new array.

        :param channel: "tt", "plus" (EE+BB), "minus" (EE−BB) or "te".
        :returns: A dimensionless matrix that acts on raw C_ℓ. Its shape is (lmax+1,
            lmax_unlensed+1), and both indices are ℓ from 0.
        """
        checks.checked_choice(channel, "kernel", CHANNELS)
        return self._kernel.matrix(channel)

    def unlensed_derivative(
        self, spectra: str | Iterable[str] = "tt", *, windows: Any = None
    ) -> dict[tuple[str, str], Array]:
        """∂C̃^a/∂C^x, for each lensed spectrum a of ``spectra`` and each unlensed x it depends on.

        :param spectra: Any of tt, te, ee and bb, in a list or in one string.
        :param windows: With these, the rows are bands. They are one matrix [band, ℓ from 0] that
            acts on raw C_ℓ, or a mapping with one for each spectrum, such as `Bandpowers.windows`.
        :returns: A matrix for each key (a, x), such as ("bb", "ee"). It is [ℓ, ℓ'] from 0 to lmax
            and to ``lmax_unlensed``, acts on raw C_ℓ', and includes the identity where a is x.
        """
        names = checks.checked_names(spectra)
        return self._kernel.response(checks.windows_by_name(windows, names, self.lmax))

    def potential_derivative(self, unlensed: SpectraLike, *, windows: Any = None) -> Spectra:
        """∂C̃_ℓ/∂C_L^φφ at this potential, for each of the spectra that `lens` would return.

        :param unlensed: Raw C_ℓ from ℓ=0 in any one unit, as for `lens`. All of it is used.
        :param windows: As for `unlensed_derivative`. A mapping also chooses the spectra.
        :returns: For each spectrum, a matrix [ℓ, L] from 0 to lmax and to the end of ``pp``, for
            raw C_ℓ and raw C_L^φφ. Times ``pp``, it is the derivative by ln C_L^φφ.
        """
        spectra, pp, lmax = physics.checked_unlensed(unlensed, self.pp, self.lmax)
        names = checks.checked_names(windows) if isinstance(windows, Mapping) else spectra
        for name in names:
            if spectra.keys().isdisjoint(sources_of(name)):
                raise InputError(f"There are windows for {name}, but unlensed lacks it. Add it.")
        windows = checks.windows_by_name(windows, names, lmax)
        kernel = Kernel(pp, lmax, spectra.lmax, self.sky)
        return kernel.potential_derivative(spectra.rows, windows)

    def delens(
        self, lensed: SpectraLike, *, tail: SpectraLike | None, order: int | None = None
    ) -> Spectra:
        """`cobaya_delens.delens` up to this kernel's lmax.

        :param lensed: A mapping from any of tt, te, ee and bb to raw C_ℓ indexed by ℓ from 0, in
            any one unit.
        :param tail: A model of the unlensed spectra above lmax, in the same form and unit, or None
            to truncate.
        :param order: None solves exactly, and n sums the paper's series to that order.
        """
        return delens(lensed, self.pp, tail=tail, lmax=self.lmax, order=order, sky=self.sky)

    def delensed_covariance(
        self, covariance: Any, spectra: str | Iterable[str] = "tt", *, order: int | None = None
    ) -> Array:
        """Σ → M⁻¹ Σ M⁻ᵀ with M = I + δK: the covariance of what `delens` returns.

        The potential and the tail are taken as exact.

        :param covariance: That of the lensed raw C_ℓ for ℓ = 0 … lmax of each of ``spectra`` in
            turn, or just its diagonal, in the square of any one unit.
        :param spectra: Any of tt, te, ee and bb, in a list or in one string. With both ee and bb,
            the result includes their mixing.
        :param order: As for `delens`.
        :returns: The whole matrix, in the same order and unit.
        """
        names = checks.checked_names(spectra)
        order = checks.checked_order(order)
        result = checks.checked_spectrum_covariance(covariance, names, self.lmax)
        physics.warn_if_ill_posed(self.pp, self.lmax)
        solver = self._solver if order is None else Solver(self._kernel, order)
        return solver.propagate(result, names)

    def log_determinant(self, spectra: str | Iterable[str] = "tt") -> float:
        """ln |I + δK| over ℓ ≤ lmax for these spectra: the Jacobian of lensing.

        The likelihood of lensed data is that of the delensed data, less this.

        :param spectra: Any of tt, te, ee and bb, in a list or in one string.
        """
        return self._solver.log_determinant(checks.checked_names(spectra))

    def noise_amplification(self) -> Array:
        """e^{ℓ(ℓ+1)⟨α²⟩/2} for ℓ = 0 … lmax: about how much delensing multiplies per-ℓ noise."""
        return self._kernel.noise_amplification()
