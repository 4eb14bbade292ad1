"""A lensing potential with a free amplitude and shape."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..base import checks
from ..base.types import LMIN, Array
from ..base.units import potential_factor
from ..errors import InputError

#: Beyond any measurement of the potential. A typing error must not send CAMB that far.
_LAST_NODE = 10_000


def spline_weights(nodes: Array, x: Array) -> Array:
    """[…, node]: what gives a natural cubic spline at ``x`` from its values at the ``nodes``.

    The spline is constant beyond its ends.
    """
    if len(nodes) < 2:
        return np.ones((*np.shape(x), len(nodes)))
    spline = CubicSpline(nodes, np.identity(len(nodes)), bc_type="natural")
    return spline(np.clip(x, nodes[0], nodes[-1]))


class FreePotential:
    """pp(L) = A_phi · exp s(ln L) · base(L), for raw, dimensionless C_L^φφ indexed by L from 0.

    s is the natural cubic spline through one value at each of ``nodes``, and is constant beyond
    the first and the last. With no nodes it is zero.
    """

    def __init__(self, nodes: Any) -> None:
        self.nodes = checks.as_array([] if nodes is None else nodes, "nodes")
        inside = (self.nodes >= LMIN) & (self.nodes <= _LAST_NODE)
        if not inside.all() or np.any(np.diff(self.nodes) <= 0):
            raise InputError(
                f"nodes must be multipoles that rise from {LMIN} to at most {_LAST_NODE}, such as "
                f"[10, 60, 200, 800]; got {nodes}."
            )
        self._weights: dict[int, Array] = {}

    def weights(self, multipoles: Array) -> Array:
        """The matrix [L, node] that gives s from its values at the nodes."""
        return spline_weights(np.log(self.nodes), np.log(np.maximum(multipoles, 1)))

    def apply(self, base: Array, amplitude: float, values: Sequence[float]) -> Array:
        """pp, as long as ``base``, for A_phi and the ``values`` of s at the nodes."""
        if len(base) not in self._weights:
            self._weights[len(base)] = self.weights(np.arange(len(base), dtype=float))
        logarithm = self._weights[len(base)] @ np.asarray(values, dtype=float)
        if not np.all(logarithm < 100):
            raise InputError("The spline through lnA_phi overflows.")
        return amplitude * np.exp(logarithm) * base

    def at_nodes(self, base: Array, amplitude: float, values: Sequence[float]) -> Array:
        """[L(L+1)]² C_L^φφ/2π at the nodes."""
        ell = np.arange(len(base))
        shape = np.interp(self.nodes, ell, base * potential_factor(ell, "deflection_dl"))
        return amplitude * np.exp(values) * shape
