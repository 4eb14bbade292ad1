"""Limber's integral, against scipy's quadrature in a toy universe."""

import numpy as np
import pytest
from scipy import integrate

from cobaya_delens import limber_potential

HORIZON = 14000.0
K = np.geomspace(1e-5, 100, 200)
Z = np.expm1(np.linspace(0, np.sqrt(np.log(1000)), 20) ** 2)


def distance(z):
    return HORIZON * (1 - (1 + z) ** -0.5)


def power(k):
    return 1e-8 * k / (1 + (k / 0.02) ** 3)


@pytest.mark.parametrize(
    ("curvature", "f"),
    [
        (0, lambda chi: chi),
        (1e-8, lambda chi: 1e4 * np.sin(chi / 1e4)),
        (-1e-8, lambda chi: 1e4 * np.sinh(chi / 1e4)),
    ],
    ids=["flat", "closed", "open"],
)
def test_the_potential_is_the_integral_in_any_geometry(curvature, f):
    source = distance(Z[-1])

    def integrand(chi, big):
        k = (big + 0.5) / f(chi)
        return 4 * (f(source - chi) / (f(source) * f(chi) ** 2)) ** 2 * power(k) / k**4

    table = np.tile(power(K), (len(Z), 1))
    found = limber_potential(K, Z, table, distance, source, 1000, curvature=curvature)
    assert not found[:2].any()
    for big in 40, 300, 1000:
        expected = integrate.quad(integrand, 0, source, args=(big,), epsabs=0)[0]
        assert found[big] / expected == pytest.approx(1, abs=3e-4)
