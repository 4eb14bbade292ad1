"""Foregrounds of one field, in μK² of the CMB's temperature.

A component has D_ℓ = A t(ℓ) at the frequency ν₀, and scales with its SED f(ν), where f(ν₀) = 1:

    D_ij = Σ A t(ℓ) f(ν_i) f(ν_j).

A correlated pair a, b adds ρ √(A_a A_b) t_×(ℓ) [f_a(ν_i) f_b(ν_j) + f_b(ν_i) f_a(ν_j)].
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import constants
from scipy.interpolate import make_interp_spline

from ..base import checks
from ..base.mappings import checked_block
from ..base.types import Array
from ..base.units import T_CMB_MUK, dl_factor
from ..errors import InputError
from .named import checked_table, is_removal

#: hν/k in K, for ν in GHz.
KELVIN_PER_GHZ = constants.h * 1e9 / constants.k
#: Each SED, with the entries that it needs.
_SEDS = {"cmb": (), "tsz": ("nu0",), "power_law": ("nu0", "beta"), "greybody": ("nu0", "beta", "T")}
_KEYS = ("sed", "nu0", "beta", "T", "A", "l0", "alpha", "poisson", "template")


def sed(component: Any, name: str, nu: Array) -> Array:
    """f(ν)/f(ν₀) in units of the CMB's temperature, for ν in GHz."""
    block = checked_block(component, name, _KEYS, ["sed"])
    kind = checks.checked_choice(block["sed"], f"sed of {name}:", _SEDS)
    checked_block(block, name, _KEYS, _SEDS[kind])
    if kind == "cmb":
        return np.ones(len(nu))
    every = np.append(nu, checks.checked_number(block["nu0"], f"nu0 of {name}", 0.1))
    x = KELVIN_PER_GHZ * every / (T_CMB_MUK / 1e6)
    if kind == "tsz":
        values = x / np.tanh(x / 2) - 4
    else:
        # The index is that of the brightness temperature, which this converts.
        values = (2 * np.sinh(x / 2) / x) ** 2
        values *= every ** checks.checked_number(block["beta"], f"beta of {name}", -20)
    if kind == "greybody":
        temperature = checks.checked_number(block["T"], f"T of {name}", 1)
        values *= every / np.expm1(KELVIN_PER_GHZ * every / temperature)
    return values[:-1] / values[-1]


def _shape(block: Mapping[str, Any], name: str, ell: Array) -> Array:
    """t(ℓ): a template, which goes on as a power law past its ends, or a power law, or Poisson."""
    is_poisson = checks.checked_flag(block.get("poisson"), f"poisson of {name}")
    if ["template" in block, "alpha" in block, is_poisson].count(True) != 1:
        raise InputError(f"Give {name} exactly one of template, alpha and poisson: True.")
    if "template" in block:
        points = np.array(checked_table(block["template"], f"the template of {name}", "l", "value"))
        if not (points > 0).all():
            raise InputError(f"The template of {name} must be above 0. Give any sign to rho.")
        return np.exp(make_interp_spline(*np.log(points), k=1)(np.log(ell)))
    pivot = checks.checked_number(block.get("l0"), f"l0 of {name}", 1)
    if is_poisson:
        return ell * (ell + 1) / (pivot * (pivot + 1))
    return (ell / pivot) ** checks.checked_number(block["alpha"], f"alpha of {name}", -20)


def _checked_correlation(given: Any) -> dict[str, Any]:
    keys = ("between", "rho", "template")
    block = checked_block(given, "a correlation", keys, keys[:2])
    pair = block["between"]
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"between names two components, as in [tsz, cib]; got {pair!r}.")
    return block


@dataclass(frozen=True, eq=False)
class Foregrounds:
    """The ``components`` by name, and the list of ``correlations`` between pairs of them."""

    components: dict[str, Any]
    correlations: list[Any]

    @classmethod
    def from_mapping(cls, given: Any) -> "Foregrounds":
        keys = ("components", "correlations")
        block = {} if is_removal(given) else checked_block(given, "foregrounds", keys, keys[:1])
        components = block.get("components", {})
        correlations = block.get("correlations", [])
        if not isinstance(components, Mapping) or not isinstance(correlations, list | tuple):
            raise InputError("In foregrounds, components is a mapping and correlations is a list.")
        removed = [str(name) for name, each in components.items() if is_removal(each)]
        kept = {str(name): each for name, each in components.items() if not is_removal(each)}
        checked = {name: checked_block(each, name, _KEYS, ["A"]) for name, each in kept.items()}
        pairs = [_checked_correlation(each) for each in correlations]
        pairs = [each for each in pairs if not any(name in removed for name in each["between"])]
        return cls(checked, pairs)

    def power(self, nu: Array, ell: Array) -> Array:
        """Raw C_ℓ as [ℓ, channel, channel]."""
        total = np.zeros((len(ell), len(nu), len(nu)))
        shapes = {}
        roots = {}
        for name, block in self.components.items():
            amplitude = checks.checked_number(block["A"], f"A of {name}")
            shapes[name] = _shape(block, name, ell)
            roots[name] = amplitude**0.5 * sed(block, name, nu)
            total += np.multiply.outer(shapes[name], np.outer(roots[name], roots[name]))
        for block in self.correlations:
            pair = block["between"]
            a, b = (checks.checked_choice(each, "component in between:", roots) for each in pair)
            rho = checks.checked_number(block["rho"], f"rho of {a} and {b}", -1)
            if rho > 1:
                raise InputError(f"rho of {a} and {b} must lie between -1 and 1; got {rho}.")
            shape = np.sqrt(shapes[a] * shapes[b])
            if "template" in block:
                shape = _shape(block, f"the correlation of {a} and {b}", ell)
            cross = np.outer(roots[a], roots[b])
            total += np.multiply.outer(rho * shape, cross + cross.T)
        return total / dl_factor(ell)[:, None, None]
