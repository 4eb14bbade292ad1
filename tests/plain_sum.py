"""Lensing as a plain Gauss-Legendre sum over all angles: the reference for the fast operator.

It shares no code with the package, and its time grows as lmax². The formulas are those of Challinor
and Lewis, with the paper's X functions written out.
"""

from functools import cache
from math import comb

import numba
import numpy as np

#: d_11 and d_1,−1 make σ² and A₂, and the next four take tt, plus, minus and te back to ℓ.
SPINS = np.array(
    [(1, 1), (1, -1), (0, 0), (2, 2), (2, -2), (2, 0),
     (3, 1), (3, -1), (3, -3), (4, 0), (4, -2), (4, -4)]
)  # fmt: skip
FIRST_NORMS = np.sqrt([float(comb(2 * m, m + n)) for m, n in SPINS])
CHANNELS = ("tt", "plus", "minus", "te")


@cache
def gauss_legendre(count):
    """Nodes cos β and weights. scipy's weights are only good to 1e-6 at these sizes."""
    x = np.cos(np.pi * (np.arange(count) + 0.75) / (count + 0.5))
    for _ in range(5):
        before, value = np.ones(count), x
        for n in range(2, count + 1):
            before, value = value, ((2 * n - 1) * x * value - (n - 1) * before) / n
        slope = count * (before - x * value) / (1 - x**2)
        x = x - value / slope
    return x, 2 / ((1 - x**2) * slope**2)


@numba.njit(fastmath=True, cache=True)
def _advance(ell, x, d, before, functions):
    """From d^{ℓ−1} and d^{ℓ−2} to d^ℓ and d^{ℓ−1}, as [function, node]."""
    for k in range(functions):
        (m, n), j = SPINS[k], ell - 1.0
        if ell == m:
            for i in range(len(x)):
                cos2, sin2 = (1 + x[i]) / 2, (1 - x[i]) / 2  # the squares, at half the angle
                d[k, i] = FIRST_NORMS[k] * cos2 ** ((m + n) // 2) * sin2 ** ((m - n) // 2)
        elif ell > m:
            root = np.sqrt((ell**2.0 - m**2) * (ell**2.0 - n**2))
            below = np.sqrt((j**2 - m**2) * (j**2 - n**2)) * ell / (max(j, 1) * root)
            slope, shift = (2 * j + 1) * ell / root, (2 * j + 1) * m * n / (max(j, 1) * root)
            for i in range(len(x)):
                d[k, i], before[k, i] = (
                    (slope * x[i] - shift) * d[k, i] - below * before[k, i],
                    d[k, i],
                )


@numba.njit(fastmath=True, cache=True)
def _change(channels, pp, lmax, x, weights):
    sigma2, a2, xi = np.zeros(len(x)), np.zeros(len(x)), np.zeros((4, len(x)))
    d, before = np.zeros((2, 12, len(x)))
    for big in range(len(pp)):
        _advance(big, x, d, before, 2)
        power = (2 * big + 1) * big * (big + 1.0) * pp[big] / (4 * np.pi)
        sigma2 += power * (1 - d[0])
        a2 += power * d[1]

    d, before = np.zeros((2, 12, len(x)))
    for ell in range(channels.shape[1]):
        _advance(ell, x, d, before, 12)
        if ell < 2:
            continue
        q = ell * (ell + 1.0)
        h0, h2, h6, h12 = np.sqrt(np.maximum(q - np.array([0, 2, 6, 12]), 0)) / 2
        c = (ell + 0.5) * channels[:, ell]
        for i in range(len(x)):
            d11, d1m1, d00, d22, d2m2, d20 = d[0, i], d[1, i], d[2, i], d[3, i], d[4, i], d[5, i]
            d31, d3m1, d3m3 = d[6, i], d[7, i], d[8, i]
            d40, d4m2, d4m4 = d[9, i], d[10, i], d[11, i]
            a, x000 = a2[i], np.exp(-q * sigma2[i] / 4)
            x022 = (1 + sigma2[i]) * x000
            x121, x132, x220, x242 = -h2 * x000, -h6 * x000, h0 * h2 * x000, h6 * h12 * x022
            dx000, dx022 = -q / 4 * x000, -(q - 4) / 4 * x022
            tt = x000**2 * d00 + 8 / q * a * dx000**2 * d1m1
            tt += a**2 * (dx000**2 * d00 + x220**2 * d2m2)
            plus = x022**2 * d22 + 2 * a * x132 * x121 * d31
            plus += a**2 * (dx022**2 * d22 + x242 * x220 * d40)
            minus = x022**2 * d2m2 + a * (x121**2 * d1m1 + x132**2 * d3m3)
            minus += a**2 * (dx022**2 * d2m2 + (x220**2 * d00 + x242**2 * d4m4) / 2)
            te = x022 * x000 * d20 + a * dx000 * (x121 * d11 + x132 * d3m1) / h0
            te += a**2 * ((dx022 * dx000 + x220**2 / 2) * d20 + x220 * x242 * d4m2 / 2)
            xi[0, i] += c[0] * (tt - d00)
            xi[1, i] += c[1] * (plus - d22)
            xi[2, i] += c[2] * (minus - d2m2)
            xi[3, i] += c[3] * (te - d20)

    d, before = np.zeros((2, 12, len(x)))
    change = np.zeros((4, lmax + 1))
    for ell in range(lmax + 1):
        _advance(ell, x, d, before, 6)
        for channel in range(4 if ell >= 2 else 0):
            change[channel, ell] = np.sum(weights * xi[channel] * d[2 + channel])
    return change


def plain_change(channels, pp, lmax, nodes=None):
    """δK C for an array [channel, ℓ from 0]. The default nodes are exact to second order in pp."""
    nodes = nodes or (lmax + channels.shape[1]) // 2 + len(pp) + 100
    x, weights = gauss_legendre(nodes)
    # A few hundred nodes at a time stay in the cache.
    blocks = np.array_split(np.arange(nodes), nodes // 256 + 1)
    return sum(_change(channels, pp, lmax, x[block], weights[block]) for block in blocks)


def plain_lens(unlensed, pp, lmax, nodes=None):
    """`lens` for equally long tt, te, ee and bb."""
    tt, te, ee, bb = (unlensed[name] for name in ("tt", "te", "ee", "bb"))
    channels = np.array([tt, ee + bb, ee - bb, te])
    tt, plus, minus, te = channels[:, : lmax + 1] + plain_change(channels, pp, lmax, nodes)
    return {"tt": tt, "te": te, "ee": (plus + minus) / 2, "bb": (plus - minus) / 2}
