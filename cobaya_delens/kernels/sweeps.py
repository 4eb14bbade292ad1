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
    D2M2,
    D11,
    D20,
    D22,
    FIRST_OUTER,
    FUNCTIONS,
    LANES,
    LAST_OUTER,
    compiled,
    inlined,
)
from . import integrand
from .integrand import CHANGE, MINUS, PLUS, TE, TT

#: Eight rows for a loop's running sums or inputs.
_OWN = integrand.END
_SIZE = _OWN + 8 * LANES
_ROW, _2_ROWS, _3_ROWS = (np.uint64(rows * LANES) for rows in (1, 2, 3))
_DEFLECTION_FUNCTIONS = (1 << FIRST_OUTER) - 1
_OUTER_FUNCTIONS = (1 << LAST_OUTER) - 1 - _DEFLECTION_FUNCTIONS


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
def _step(work: Array, recursion: Array, flat: bool, ell: int, functions: int) -> None:
    if flat:
        bessel.step(work, ell)
    else:
        wigner.step(work, recursion, ell, functions)


@compiled
def deflection(
    first: int, last: int, angles: Array, recursion: Array, flat: bool, power: Array, out: Array
) -> None:
    """Fill the rows of ``out`` with Σ_L power_L (1 − d^L_11) and Σ_L power_L d^L_{1,−1}.

    Two rows hold the sums over even L, and two more those over odd L.
    """
    for base in range(first, last, LANES):
        work = _start(angles, base, flat)
        for ell in range(len(power)):
            _step(work, recursion, flat, ell, _DEFLECTION_FUNCTIONS)
            if ell % 2:
                _add_deflection(work, _OWN + 2 * LANES, power[ell])
            else:
                _add_deflection(work, _OWN, power[ell])
        _copy_sums(work, out, base)


@inlined
def _add_deflection(work: Array, sums: int, power: float) -> None:
    for i in range(LANES):
        work[sums + i] += power * (1 - work[D11 + i])
        work[sums + LANES + i] += power * work[D1M1 + i]


@compiled
def apply_inner(
    first: int,
    last: int,
    angles: Array,
    recursion: Array,
    flat: bool,
    coefficients: Array,
    correlations: Array,
    wanted: int,
    functions: int,
    channels: Array,
    out: Array,
    table: Array,
) -> None:
    """Fill ``out[channel, node]`` with Fᵀ C, for ``channels`` indexed [channel, ℓ'].

    If ``table[0, ℓ', node]`` has any rows, it takes F of the one wanted channel instead.
    ``correlations`` holds σ² and A₂, and ``functions`` is `integrand.functions_of` ``wanted``.
    """
    for base in range(first, last, LANES):
        work = _start(angles, base, flat)
        integrand.load(work, correlations, base, flat)
        integrand.start(work, flat)
        for ell in range(channels.shape[1]):
            _step(work, recursion, flat, ell, functions)
            integrand.step(work, coefficients, ell, wanted)
            for channel in range(4):
                if not wanted >> channel & 1:
                    continue
                change, value = CHANGE + channel * LANES, channels[channel, ell]
                if len(table):
                    _tabulate(work, change, table, ell, base)
                else:
                    for i in range(LANES):
                        work[_OWN + channel * LANES + i] += value * work[change + i]
        _copy_sums(work, out, base)


@compiled
def apply_outer(
    first: int, last: int, angles: Array, recursion: Array, flat: bool, values: Array, lmax: int
) -> Array:
    """Σ_node d^ℓ(β_node) values[channel, node], indexed [channel, ℓ]; 0 below `LMIN`.

    With eight rows, ``values`` goes on with those at π − β_node.
    """
    out = np.zeros((4, lmax + 1))
    for base in range(first, last, LANES):
        work = _start(angles, base, flat)
        for row in range(len(values)):
            for i in range(LANES):
                work[_OWN + row * LANES + i] = values[row, base + i]
        for ell in range(lmax + 1):
            _step(work, recursion, flat, ell, _OUTER_FUNCTIONS)
            if ell < LMIN:
                continue
            # Under β → π − β, each function gains (−1)^ℓ, and d_22 and d_{2,−2} change places.
            sign = 1.0 - 2 * (ell % 2)
            tt = plus = minus = te = 0.0
            for i in range(_lanes(len(angles), base)):
                near, far = np.uint64(_OWN) + i, np.uint64(_OWN + 4 * LANES) + i
                d00, d22 = work[np.uint64(D00) + i], work[np.uint64(D22) + i]
                d2m2, d20 = work[np.uint64(D2M2) + i], work[np.uint64(D20) + i]
                tt += d00 * (work[near] + sign * work[far])
                plus += d22 * work[near + _ROW] + sign * d2m2 * work[far + _ROW]
                minus += d2m2 * work[near + _2_ROWS] + sign * d22 * work[far + _2_ROWS]
                te += d20 * (work[near + _3_ROWS] + sign * work[far + _3_ROWS])
            out[0, ell] += tt
            out[1, ell] += plus
            out[2, ell] += minus
            out[3, ell] += te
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
            _step(work, recursion, flat, ell, ((1 << len(out)) - 1) << index)
            if ell == multipoles[row]:
                _tabulate(work, index * LANES, out, row, base)
                row += 1


@compiled
def tabulate_sampled_inner(
    functions: Array, multipoles: np.ndarray, flat: bool, coefficients: Array, correlations: Array
) -> Array:
    """F[channel, j, node] at ℓ' = multipoles[j], from any values [function, j, node] for the d."""
    work, table = np.zeros(_SIZE), np.empty((4, len(multipoles), correlations.shape[1]))
    for base in range(0, table.shape[2], LANES):
        integrand.load(work, correlations, base, flat)
        for row in range(len(multipoles)):
            for k in range(FUNCTIONS):
                for i in range(LANES):
                    work[k * LANES + i] = functions[k, row, base + i]
            integrand.jump(work, coefficients, multipoles[row], TT | PLUS | MINUS | TE)
            _tabulate(work, CHANGE, table, row, base)
    return table


@compiled
def tabulate_coefficient(
    function: int,
    channel: int,
    multipoles: np.ndarray,
    coefficients: Array,
    correlations: Array,
    table: Array,
) -> None:
    """Fill ``table[0, j, node]`` with what multiplies one function in the full sky's F."""
    work = np.zeros(_SIZE)
    work[function * LANES : (function + 1) * LANES] = 1
    for base in range(0, table.shape[2], LANES):
        integrand.load(work, correlations, base, False)
        for row in range(len(multipoles)):
            integrand.jump(work, coefficients, multipoles[row], 1 << channel)
            _tabulate(work, CHANGE + channel * LANES, table, row, base)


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
