"""`CosmoPower`: the CMB networks that cosmopower-jax ships, as a Cobaya theory."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from cobaya.model import as_requirement_list
from cobaya.theory import Theory
from scipy.special import expit

from ..base.checks import import_extra
from ..base.types import LMIN, Array, Spectra
from ..base.units import T_CMB_MUK, from_firas_muk2
from ..errors import InputError
from ..transforms.jit import compiled
from .support.errors import rejects_bad_points, stops_on_bad_input
from .support.resume import ResumesOlderChains
from .support.serving import in_form_of_get_cl

_SPECTRA = ("tt", "te", "ee", "pp")
_LMAX = 2508


def _log_amplitude(amplitude: float) -> float:
    return float(np.log(1e10 * amplitude)) if amplitude > 0 else -np.inf


#: Each input of the networks: its published training range, and the parameters that can give it,
#: in CAMB's names and in CLASS's.
_INPUTS: dict[str, tuple[tuple[float, float], dict[str, Callable[[float], float]]]] = {
    "omega_b": ((0.005, 0.04), {"ombh2": float, "omega_b": float}),
    "omega_cdm": ((0.001, 0.99), {"omch2": float, "omega_cdm": float}),
    "h": ((0.2, 1.0), {"H0": lambda value: value / 100, "h": float}),
    "tau_reio": ((0.01, 0.8), {"tau": float, "tau_reio": float}),
    "n_s": ((0.7, 1.3), {"ns": float, "n_s": float}),
    "ln10^{10}A_s": ((1.61, 5.0), {"As": _log_amplitude, "A_s": _log_amplitude, "logA": float}),
}


def _compact(matrix: Any) -> np.ndarray:
    """In single precision if that loses nothing. Reading it is what takes the time."""
    single = np.ascontiguousarray(matrix, dtype=np.float32)
    return single if np.array_equal(single, matrix) else np.ascontiguousarray(matrix, dtype=float)


@compiled
def _product(matrix: np.ndarray, vector: Array) -> Array:
    """matrix @ vector in double precision, whatever the matrix is stored in.

    With NumPy's own product, which needs the matrix in doubles, the networks take 1.8 times longer.
    """
    result = np.empty(len(matrix))
    quarter = (len(matrix) + 3) // 4
    for i in range(quarter):
        # Four distant rows at a time arrive from memory twice as fast as one.
        j = (i + quarter) % len(matrix)
        k = (i + 2 * quarter) % len(matrix)
        m = len(matrix) - 1 - i
        a = b = c = d = 0.0
        for column in range(len(vector)):
            x = vector[column]
            a = a + matrix[i, column] * x
            b = b + matrix[j, column] * x
            c = c + matrix[k, column] * x
            d = d + matrix[m, column] * x
        result[i] = a
        result[j] = b
        result[k] = c
        result[m] = d
    return result


class _Network:
    """One of the package's networks, evaluated in double precision.

    JAX works in single precision unless a global setting is changed, and its rounding errors
    stop a minimiser early. Each hidden layer is x (β + (1 − β) sigmoid αx) of an affine map x.
    """

    def __init__(self, network: Any) -> None:
        def doubles(*arrays: Any) -> list[Array]:
            return [np.asarray(array, dtype=float) for array in arrays]

        pairs = zip(network.weights[:-1], network.hyper_params, strict=False)
        self._hidden = [(_compact(w), *doubles(bias, *shape)) for (w, bias), shape in pairs]
        self._inputs = doubles(network.param_train_mean, network.param_train_std)
        # The last layer has one bias for all its outputs.
        self._last = _compact(network.weights[-1][0]), float(network.weights[-1][1][-1])
        self._outputs = doubles(network.feature_train_mean, network.feature_train_std)
        self._components = (
            None
            if network.log
            else (
                _compact(network.pca_matrix.T),
                *doubles(network.training_mean, network.training_std),
            )
        )
        self._is_logarithm = network.log or network.probe == "cmb_pp"

    def __call__(self, parameters: Array) -> Array:
        """The dimensionless raw spectrum from ℓ=2."""
        values = (parameters - self._inputs[0]) / self._inputs[1]
        for weights, bias, alpha, beta in self._hidden:
            values = _product(weights, values) + bias
            values *= beta + (1 - beta) * expit(alpha * values)
        values = _product(self._last[0], values) + self._last[1]
        values = values * self._outputs[1] + self._outputs[0]
        if self._components:
            components, mean, scale = self._components
            values = _product(components, values) * scale + mean
        return 10**values if self._is_logarithm else values


class CosmoPower(ResumesOlderChains, Theory):
    r"""
    Lensed TT, TE and EE and the lensing potential of ΛCDM, from CosmoPower's networks
    \cite{SpurioMancini:2021ppk,Piras:2023aub}.
    """

    @stops_on_bad_input
    def initialize(self) -> None:
        package = import_extra("cosmopower_jax.cosmopower_jax", "emulator", "CosmoPower")
        networks = [package.CosmoPowerJAX(f"cmb_{name}") for name in _SPECTRA]
        self._order = list(networks[0].parameters)
        self._networks = [_Network(network) for network in networks]

    def get_can_support_params(self) -> list[str]:
        return [name for _, forms in _INPUTS.values() for name in forms]

    @stops_on_bad_input
    def initialize_with_params(self) -> None:
        self._chosen = {}
        required = (each.name for each in as_requirement_list(self.get_requirements()))
        known = {*self.input_params, *required}
        for key, (_, forms) in _INPUTS.items():
            if len(given := [name for name in forms if name in known]) != 1:
                raise InputError(
                    f"Give exactly one of {', '.join(forms)}; the run has {given or 'none'}. "
                    "One that only serves to define another takes drop: True, and one that another "
                    "theory derives is named here, as in requires: [H0]."
                )
            self._chosen[key] = given[0]

    @stops_on_bad_input
    def must_provide(self, **requirements: Any) -> None:
        super().must_provide(**requirements)
        for name, lmax in (requirements.get("Cl") or {}).items():
            if name.lower() not in (*_SPECTRA, "et") or lmax > _LMAX:
                raise InputError(
                    f"{name} is asked for up to ℓ={lmax}, and the networks give "
                    f"{', '.join(_SPECTRA)} up to {_LMAX}. Ask for less, or use camb; "
                    "cobaya_delens.PartialLensing supplies the lensing BB."
                )

    @rejects_bad_points
    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> None:
        inputs = np.array([self._input(key, params) for key in self._order])
        outputs = [np.append(np.zeros(LMIN), network(inputs)) for network in self._networks]
        state["Cl"] = dict(zip(_SPECTRA, outputs, strict=True))

    def _input(self, key: str, params: Mapping[str, float]) -> float:
        (low, high), forms = _INPUTS[key]
        value = forms[self._chosen[key]](params[self._chosen[key]])
        if not low <= value <= high:
            raise InputError(f"{key} is {value:g}, outside the training range {low:g}–{high:g}.")
        return value

    @stops_on_bad_input
    def get_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """tt, te, ee and pp for ℓ = 0 … 2508, in the forms of Cobaya's own ``get_Cl``."""
        factor = from_firas_muk2(units, 1.0) * T_CMB_MUK**2
        return in_form_of_get_cl(self.current_state["Cl"], _LMAX, factor, ell_factor)
