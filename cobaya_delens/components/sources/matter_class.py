"""``potential: matter`` on Cobaya's classy.

CLASS's own Weyl power cannot be non-linear and reach high redshifts in one run. So the linear one
is made from its sources, and takes the matter's non-linear boost.
"""

import logging
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ...base.types import Array, Spectra
from ...errors import InputError
from ...lensing.limber import LineOfSight, depth, redshift_at, transverse_distance
from ...models.early_boost import HALOFIT, HMCODE, continued_boost
from ...models.matter_potential import MatterPotential
from ..support import cobaya_internals
from .base import Needs
from .matter import MatterSource

#: In 1/Mpc. CLASS then has a non-linear boost to z=4 at Planck's best fit. A user's external
#: primordial table must reach past it, so raising it would break inputs that work.
_K_MAX = 20.0
#: Its tables of the matter power go back to this redshift, which no boost reaches with that k.
_LAST_TABULATED = 15.0
_REDSHIFTS = redshift_at(np.linspace(0, depth(1000), 40))
#: The settings that make CLASS slow if they are above these values.
_USEFUL_UP_TO = {"l_max_scalars": 7000, "P_k_max_1/Mpc": 40, "P_k_max_h/Mpc": 60}


class ClassMatterSource(MatterSource):
    """CLASS lenses nothing, and its own potential serves only to correct the lowest L."""

    lmax_setting = "l_max_scalars"
    #: Further than on camb, since that adds little to CLASS's time.
    last_unlensed = 5000

    def _requirements_of_matter(self) -> dict[str, Any]:
        grid = {"z": [0], "k_max": _K_MAX, "nonlinear": {False, self._nonlinear_model() != "none"}}
        tables = ("CLASS_sources", "CLASS_primordial", "CLASS_background", "tau_rec")
        return {"Pk_grid": grid, **dict.fromkeys(tables)}

    def requirements_to_pass_on(self, product: str, request: dict[str, int]) -> list[Any]:
        if request.keys() & {"ep", "pe"} and not cobaya_internals.classy_has_ep(self._code):
            raise InputError(
                "A likelihood asks for ep, which this classy does not give. Upgrade to classy "
                "3.4.5, or use camb."
            )
        return super().requirements_to_pass_on(product, request)

    def start(self, needs: Needs, log: logging.Logger) -> None:
        super().start(needs, log)
        cobaya_internals.make_classy_compute_potential(self._code)
        cobaya_internals.extend_classy_power(self._code, _LAST_TABULATED)

    def _nonlinear_model(self) -> str:
        return str(self._code.extra_args.get("non_linear")).lower()

    def _costly_settings(self) -> list[str]:
        own = self._own_settings
        return [name for name, most in _USEFUL_UP_TO.items() if float(own.get(name) or 0) > most]

    def _matter_potential(self, lmax: int) -> MatterPotential:
        background = self._code.get_CLASS_background()
        settings = self._settings()
        # The table runs from early times to today, and has far more rows than a spline needs.
        z = background["z"][::-10]
        distances = background["comov. dist."][::-10]
        distance = CubicSpline(np.log1p(z), distances)
        sight = LineOfSight.to_source(
            lambda z: distance(np.log1p(z)),
            self._source_distance(),
            self._curvature(),
            _REDSHIFTS[-1],
            lmax,
        )
        sources, k, times = self._code.get_CLASS_sources()
        wanted = background["conf. time [Mpc]"][-1] - distance(np.log1p(_REDSHIFTS))
        weyl = CubicSpline(times, sources["phi_plus_psi"].T)(wanted) / 2
        linear = sight.interpolated(k, _REDSHIFTS, 2 * np.pi**2 * k * self._primordial(k) * weyl**2)
        amplitude = float(settings.get("A_L", float(settings.get("lcmb_rescale", 1)) ** 2))
        exact = self._own_spectra()["pp"]
        nonlinear = linear * self._boost(sight)
        return MatterPotential.matched(sight, linear, nonlinear, exact, False, amplitude, lmax)

    def _boost(self, sight: LineOfSight) -> Array | float:
        """The non-linear power over the linear one, as [L, shell]."""
        name = self._nonlinear_model()
        if name == "none":
            return 1.0
        # The tables run back to today, and the linear one starts earlier.
        k, z, nonlinear = self._code.get_Pk_grid(nonlinear=True)
        linear = self._code.get_Pk_grid(nonlinear=False)[2][-len(z) :]
        model = HALOFIT if "halofit" in name else HMCODE
        return continued_boost(sight, model, k, z[::-1], linear[::-1], nonlinear[::-1])

    def _settings(self) -> dict[str, Any]:
        """CLASS's input at the current point."""
        given = self._code.current_state["params"]
        return {
            **{self._code.translate_param(n): x for n, x in given.items()},
            **self._code.extra_args,
        }

    def _curvature(self) -> float:
        """−Ω_k H₀²/c², in 1/Mpc²."""
        hubble = self._code.get_CLASS_background()["H [1/Mpc]"][-1]
        return -float(self._settings().get("Omega_k", 0)) * hubble**2

    def _source_distance(self) -> float:
        today = self._code.get_CLASS_background()["conf. time [Mpc]"][-1]
        return float(today - self._code.get_param("tau_rec"))

    def _primordial(self, k: Array) -> Array:
        table = self._code.get_CLASS_primordial()
        logs = CubicSpline(np.log(table["k [1/Mpc]"]), np.log(table["P_scalar(k)"]))
        return np.exp(logs(np.log(k)))

    def _primordial_power(self, ell: Array) -> Array:
        return self._primordial(ell / self._source_distance())

    def _acoustic_angle(self) -> float:
        background = self._code.get_CLASS_background()
        times = background["conf. time [Mpc]"]
        horizon = np.interp(self._code.get_param("tau_rec"), times, background["comov.snd.hrz."])
        return float(horizon / transverse_distance(self._source_distance(), self._curvature()))

    def _own_spectra(self) -> Spectra:
        return self._code.get_unlensed_Cl(units="1")

    def _crossed(self) -> Spectra:
        crossed = {"tp": self._own_spectra()["tp"]}
        if cobaya_internals.classy_has_ep(self._code):
            crossed["ep"] = cobaya_internals.class_ep(self._code)
        return crossed
