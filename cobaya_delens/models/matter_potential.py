"""A lensing potential that follows changes to the matter power, with no new run of a code.

    P = [P_linear + A_mod (P_nonlinear − P_linear)] × exp[s_k(ln k) + s_z(ln(1 + z))]

A_mod is that of Amon & Efstathiou (arXiv:2206.11794), and s_k and s_z are natural cubic splines.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base import checks
from ..base.types import LMIN, Array
from ..errors import InputError, warn
from ..lensing.limber import LineOfSight
from .free_potential import spline_weights

#: A code's own potential replaces Limber's below the first L, and fades out by the second.
_EXACT_UP_TO = 40
LAST_EXACT = 80
#: At `LAST_EXACT`, the two differ by under this if they are made of the same power.
_LARGEST_MISMATCH = 5e-3


class PowerChanges:
    """The options ``k_nodes``, in 1/Mpc, and ``z_nodes``, and the parameters that go with them."""

    def __init__(self, k_nodes: Any, z_nodes: Any) -> None:
        self.k_nodes = _checked_nodes(k_nodes, "k_nodes", (1e-5, 1e3), "[0.02, 0.2, 2], in 1/Mpc")
        self.z_nodes = _checked_nodes(z_nodes, "z_nodes", (0, 1100), "[0.5, 2, 8]")
        self.k_names = [f"lnA_k_{index}" for index in range(len(self.k_nodes))]
        self.z_names = [f"lnA_z_{index}" for index in range(len(self.z_nodes))]

    @property
    def defaults(self) -> dict[str, float]:
        """Each parameter, with the value at which it changes nothing."""
        return {"A_mod": 1.0, **dict.fromkeys([*self.k_names, *self.z_names], 0.0)}

    def weights(self, sight: LineOfSight) -> Array:
        """The matrix [L, shell, node] that gives s_k + s_z from their values at the nodes."""
        of_k = spline_weights(np.log(self.k_nodes), np.log(sight.k))
        of_z = spline_weights(np.log1p(self.z_nodes), np.log1p(sight.z))
        return np.concatenate([of_k, np.broadcast_to(of_z, (len(sight.ell), *of_z.shape))], axis=2)


def _checked_nodes(given: Any, name: str, limits: tuple[float, float], example: str) -> Array:
    nodes = checks.as_array([] if given is None else given, name)
    is_inside = (nodes >= limits[0]) & (nodes <= limits[1])
    if not is_inside.all() or np.any(np.diff(nodes) <= 0):
        raise InputError(
            f"{name} must rise, within {limits[0]:g} to {limits[1]:g}, such as {example}; got "
            f"{nodes}."
        )
    return nodes


@dataclass(frozen=True, eq=False)
class MatterPotential:
    """One cosmology's ``linear`` and ``nonlinear`` Weyl power, as [L, shell] of the ``sight``.

    ``correction`` multiplies Limber's potential, for L = 0 … lmax.
    """

    sight: LineOfSight
    linear: Array
    nonlinear: Array
    correction: Array
    _weights: dict[PowerChanges, Array] = field(default_factory=dict)

    @classmethod
    def matched(
        cls,
        sight: LineOfSight,
        linear: Array,
        nonlinear: Array,
        exact: Array,
        is_exact_linear: bool,
        amplitude: float,
        lmax: int,
    ) -> "MatterPotential":
        """Limber's approximation fails at low L, so it is matched to a code's ``exact`` raw pp.

        ``amplitude`` is any factor by which the code multiplies its potential, such as Alens.
        """
        limber = sight.potential(linear if is_exact_linear else nonlinear, LAST_EXACT)
        correction = np.full(lmax + 1, amplitude)
        if amplitude:
            low = np.arange(LMIN, LAST_EXACT + 1)
            ratios = exact[low] / (amplitude * limber[low])
            share = np.clip((LAST_EXACT - low) / (LAST_EXACT - _EXACT_UP_TO), 0, 1)
            correction[low] *= ratios**share
            if not abs(ratios[-1] - 1) < _LARGEST_MISMATCH:
                warn(
                    "potential unlike the Weyl power's",
                    f"At L={LAST_EXACT}, the theory code's own potential is {ratios[-1]:.4f} times "
                    "that of its Weyl power. So something else changes its lensing, which "
                    "potential: matter leaves out. Use potential: current.",
                )
        return cls(sight, linear, nonlinear, correction)

    def potential(self, changes: PowerChanges, values: Mapping[str, float]) -> Array:
        """Raw C_L^φφ from L=0, for the ``values`` of the parameters of ``changes``."""
        numbers = {n: checks.checked_number(float(values[n]), n, -np.inf) for n in changes.defaults}
        boost = numbers.pop("A_mod")
        power = self.linear + boost * (self.nonlinear - self.linear)
        if not np.all(power > 0):
            raise InputError(f"With A_mod = {boost:g}, the matter power is negative at some k.")
        if numbers:
            if changes not in self._weights:
                self._weights[changes] = changes.weights(self.sight)
            logarithm = self._weights[changes] @ np.array(list(numbers.values()))
            if not np.all(np.abs(logarithm) < 100):
                raise InputError("The splines through lnA_k and lnA_z overflow.")
            power = power * np.exp(logarithm)
        return self.correction * self.sight.potential(power, len(self.correction) - 1)
