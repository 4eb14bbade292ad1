"""The compiled loops over ℓ and angle, for both skies.

δK = U Fᵀ: U[ℓ, node] is the outer function times the node's weight, and F[ℓ', node] is the
change of 2π ξ for a unit C_ℓ'. Each factor can be tabulated, or applied with no table at all.
Angles are in radians and every ℓ axis starts at 0. A loop covers the nodes from ``first`` to
before ``last``, both multiples of `LANES`, so that threads can fill one output between them.
"""

import numpy as np

from ..base.types import LMIN, Array
from ..tables import bessel, wigner
from ..tables.jit import (
    ANGLE,
    D00,
    D1M1,
    D11,
    FIRST_OUTER,
    FUNCTIONS,
    LANES,
    LAST_OUTER,
    compiled,
    inlined,
)
from . import integrand
from .integrand import CHANGE

#: Four rows for a loop's running sums or inputs.
_OWN = integrand.END
_SIZE = _OWN + 4 * LANES


@compiled
def _start(angles: Array, base: int, flat: bool) -> Array:
    work = np.zeros(_SIZE)
    for i in range(LANES):
        work[ANGLE + i] = angles[base + i]
    if flat:
        bessel.start(work)
    else:
        wigner.start(work)
    return work


@inlined
def _step(work: Array, recursion: Array, flat: bool, ell: int, first: int, last: int) -> None:
    if flat:
        bessel.step(work, ell)
    else:
        wigner.step(work, recursion, ell, first, last)


@compiled
def deflection(
    first: int, last: int, angles: Array, recursion: Array, flat: bool, power: Array, out: Array
) -> None:
    """Fill the rows σ² = Σ_L power_L (1 − d^L_11) and A₂ = Σ_L power_L d^L_{1,−1} of ``out``."""
    for base in range(first, last, LANES):
        work = _start(angles, base, flat)
        for ell in range(len(power)):
            _step(work, recursion, flat, ell, 0, FIRST_OUTER)
            weight = power[ell]
            for i in range(LANES):
                work[_OWN + i] += weight * (1 - work[D11 + i])
                work[_OWN + LANES + i] += weight * work[D1M1 + i]
        _copy_sums(work, out, base)


@compiled
def apply_inner(
    first: int,
    last: int,
    angles: Array,
    recursion: Array,
    flat: bool,
    coefficients: Array,
    correlations: Array,
    channels: Array,
    out: Array,
    table: Array,
    first_tabulated: int,
) -> None:
    """Fill ``out[channel, node]`` with Fᵀ C, for ``channels`` indexed [channel, ℓ'].

    On the way it copies F into ``table[channel − first_tabulated, ℓ', node]``, for as many
    channels and ℓ' as that has room for. ``correlations`` comes from `deflection`.
    """
    for base in range(first, last, LANES):
        work = _start(angles, base, flat)
        integrand.load(work, correlations, base, flat)
        integrand.start(work, flat)
        for ell in range(channels.shape[1]):
            _step(work, recursion, flat, ell, 0, FUNCTIONS)
            integrand.step(work, coefficients, ell)
            for channel in range(4):
                value = channels[channel, ell]
                for i in range(LANES):
                    work[_OWN + channel * LANES + i] += value * work[CHANGE + channel * LANES + i]
            if ell < table.shape[1]:
                _tabulate(work, CHANGE + first_tabulated * LANES, table, ell, base)
        _copy_sums(work, out, base)


@compiled
def apply_outer(
    first: int, last: int, angles: Array, recursion: Array, flat: bool, values: Array, lmax: int
) -> Array:
    """Σ_node d^ℓ(β_node) values[channel, node], indexed [channel, ℓ]; 0 below `LMIN`."""
    out = np.zeros((4, lmax + 1))
    for base in range(first, last, LANES):
        work = _start(angles, base, flat)
        for channel in range(4):
            for i in range(LANES):
                work[_OWN + channel * LANES + i] = values[channel, base + i]
        for ell in range(lmax + 1):
            _step(work, recursion, flat, ell, FIRST_OUTER, LAST_OUTER)
            if ell >= LMIN:
                for channel in range(4):
                    total = 0.0
                    for i in range(LANES):
                        total += work[D00 + channel * LANES + i] * work[_OWN + channel * LANES + i]
                    out[channel, ell] += total
    return out


@compiled
def tabulate_functions(
    first: int,
    last: int,
    angles: Array,
    recursion: Array,
    flat: bool,
    index: int,
    multipoles: np.ndarray,
    out: Array,
) -> None:
    """Fill ``out[k, j, node]`` with function ``index + k`` of `INDICES` at ℓ = multipoles[j]."""
    for base in range(first, last, LANES):
        work, row = _start(angles, base, flat), 0
        for ell in range(multipoles[-1] + 1):
            _step(work, recursion, flat, ell, index, index + len(out))
            if ell == multipoles[row]:
                _tabulate(work, index * LANES, out, row, base)
                row += 1


@compiled
def apply_sampled_inner(
    functions: Array,
    multipoles: np.ndarray,
    flat: bool,
    coefficients: Array,
    correlations: Array,
    channels: Array,
    table: Array,
) -> Array:
    """`apply_inner` at ℓ' = multipoles[j] alone, from the result of `tabulate_functions`."""
    work, out = np.zeros(_SIZE), np.zeros((4, functions.shape[2]))
    for row in range(len(multipoles)):
        for base in range(0, out.shape[1], LANES):
            first, lanes = np.uint64(base), _lanes(out.shape[1], base)
            for k in range(FUNCTIONS):
                for i in range(lanes):
                    work[np.uint64(k * LANES) + i] = functions[k, row, first + i]
            integrand.load(work, correlations, base, flat)
            integrand.jump(work, coefficients, multipoles[row])
            for channel in range(4):
                value, source = channels[channel, row], np.uint64(CHANGE + channel * LANES)
                for i in range(lanes):
                    out[channel, first + i] += value * work[source + i]
            if row < table.shape[1]:
                _tabulate(work, CHANGE, table, row, base)
    return out


@inlined
def _copy_sums(work: Array, out: Array, base: int) -> None:
    for row in range(len(out)):
        for i in range(LANES):
            out[row, base + i] = work[_OWN + row * LANES + i]


@inlined
def _tabulate(work: Array, offset: int, table: Array, ell: int, base: int) -> None:
    for row in range(len(table)):
        source, target = np.uint64(offset + row * LANES), np.uint64(base)
        for i in range(_lanes(table.shape[2], base)):
            table[row, ell, target + i] = work[source + i]


@inlined
def _lanes(nodes: int, base: int) -> np.uint64:
    """`LANES`, in the form that lets a loop between two arrays be vectorised.

    LLVM unrolls a loop of constant length first, and a signed index needs a test for its sign.
    """
    return np.uint64(min(LANES, nodes - base))
