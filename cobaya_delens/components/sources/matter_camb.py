"""``potential: matter`` on Cobaya's camb."""

import logging
from typing import Any

import numpy as np

from ...base.spectra import resized
from ...base.types import Array, Spectra
from ...base.units import T_CMB_MUK, from_firas_muk2
from ...errors import InputError
from ...lensing.limber import LINEAR_ABOVE, LineOfSight, depth, redshift_at, transverse_distance
from ...models.cosmology import is_camb_1
from ...models.matter_potential import LAST_EXACT, MatterPotential
from ..support import cobaya_internals
from ..support.serving import in_form_of_get_cl
from .base import Needs
from .matter import MatterSource

_WEYL = ("Weyl", "Weyl")
#: HMcode's time grows with their number. They are densest where structure grows non-linear. The
#: first is not 0, so that each can be told from those that a likelihood asks for.
_REDSHIFTS = redshift_at(
    np.append(
        np.linspace(depth(1.37e-3), depth(12.7), 14), np.linspace(depth(12.7), depth(1013), 5)[1:]
    )
)
#: In 1/Mpc, which is as far as CAMB goes with lens_potential_accuracy: 8.
_K_MAX = 10.0
#: The k η that unlensed spectra need for each ℓ, which is CAMB's own choice for them.
_ETA_K_PER_ELL = 2.5
#: The settings that make CAMB slow if they are above these values.
_USEFUL_UP_TO = {"lens_potential_accuracy": 0, "lmax": 7000, "max_eta_k": 20000, "k_eta_fac": 3}
#: In km/s.
_LIGHT_SPEED = 299792.458


class CambMatterSource(MatterSource):
    """camb's own lensing stays linear, and serves only to correct the lowest L."""

    lmax_setting = "lmax"

    def _requirements_of_matter(self) -> dict[str, Any]:
        if not self._code.extra_args.get("DoLensing", True):
            raise InputError(
                "camb has DoLensing: False, and its potential is needed at low L. Remove that from "
                "its extra_args; A_lens: 0 turns lensing off."
            )
        grid = {"z": _REDSHIFTS, "k_max": _K_MAX, "nonlinear": (False, True), "vars_pairs": [_WEYL]}
        return {"Pk_grid": grid, "CAMBdata": None}

    def start(self, needs: Needs, log: logging.Logger) -> None:
        if is_camb_1(self._code.camb) and cobaya_internals.is_asked_to_lens(self._code):
            # Some of our redshifts nearly repeat those of its spline, which can triple its pp.
            raise InputError(
                "Another component takes camb's own lensed spectra, and on CAMB 1 the redshifts "
                "of potential: matter spoil those. Give PartialLensing provides: [Cl] and remove "
                "any Feed or Delens, or install CAMB 2."
            )
        super().start(needs, log)
        cobaya_internals.keep_camb_to_matter(self._code, _ETA_K_PER_ELL, _REDSHIFTS, _WEYL)

    def _costly_settings(self) -> list[str]:
        own = self._own_settings
        return [name for name, most in _USEFUL_UP_TO.items() if (own.get(name) or 0) > most]

    def _matter_potential(self, lmax: int) -> MatterPotential:
        results = self._code.get_CAMBdata()
        settings = results.Params
        sight = LineOfSight.to_source(
            results.comoving_radial_distance,
            _source_distance(results),
            _curvature(results),
            _REDSHIFTS[-1],
            lmax,
        )
        k, linear = self._weyl_power(is_nonlinear=False)
        _, nonlinear = self._weyl_power(is_nonlinear=True)
        nonlinear = np.where(_REDSHIFTS[:, None] > LINEAR_ABOVE, linear, nonlinear)
        linear = sight.interpolated(k, _REDSHIFTS, linear)
        nonlinear = sight.interpolated(k, _REDSHIFTS, nonlinear)
        exact = results.get_lens_potential_cls(LAST_EXACT, raw_cl=True)[:, 0]
        is_linear = settings.NonLinear not in ("NonLinear_lens", "NonLinear_both")
        return MatterPotential.matched(
            sight, linear, nonlinear, exact, is_linear, settings.Alens, lmax
        )

    def _weyl_power(self, is_nonlinear: bool) -> tuple[Array, Array]:
        """The wavenumbers, and the power [z, k] at `_REDSHIFTS`."""
        k, z, power = self._code.get_Pk_grid(_WEYL, is_nonlinear)
        # Another likelihood's redshifts may nearly repeat ours, which a spline would not bear.
        rows = np.abs(z[:, None] - _REDSHIFTS).argmin(axis=0)
        return k, power[rows]

    def _primordial_power(self, ell: Array) -> Array:
        results = self._code.get_CAMBdata()
        return np.asarray(results.Params.scalar_power(ell / _source_distance(results)))

    def _acoustic_angle(self) -> float:
        results = self._code.get_CAMBdata()
        horizon = results.sound_horizon(results.redshift_at_conformal_time(results.tau_maxvis))
        return float(horizon / transverse_distance(_source_distance(results), _curvature(results)))

    def _crossed(self) -> Spectra:
        table = self._code.get_CAMBdata().get_lens_potential_cls(raw_cl=True)
        return {"tp": table[:, 1], "ep": table[:, 2]}

    def tensors(self, ell_factor: bool, units: str) -> Spectra:
        point = self.point()
        results = self._code.get_CAMBdata()
        table = results.get_unlensed_total_cls(raw_cl=True) - results.get_unlensed_scalar_cls(
            raw_cl=True
        )
        columns = zip(("tt", "ee", "bb", "te"), table.T, strict=True)
        raw = {name: resized(values, point.last_of_code, 0) for name, values in columns}
        unit = T_CMB_MUK**2 * from_firas_muk2(units, point.temperature_ratio)
        return in_form_of_get_cl(raw, point.last_of_code, unit, ell_factor)


def _curvature(results: Any) -> float:
    """−Ω_k H₀²/c², in 1/Mpc²."""
    return float(-results.Params.omk * (results.Params.H0 / _LIGHT_SPEED) ** 2)


def _source_distance(results: Any) -> float:
    return float(results.tau0 - results.tau_maxvis)
