"""Two mock experiments and a lensing measurement, of a sky that CAMB itself lenses."""

from dataclasses import dataclass

import camb
import numpy as np
import pytest
from support import CAMB_ORDER, FINE_LENSING, PLANCK

from cobaya_delens import PotentialBandpowers, combine, extend_spectra
from cobaya_delens.base.units import potential_factor
from cobaya_delens.forecast.mock import mock_bandpowers
from cobaya_delens.maps.survey import Survey


@dataclass
class Mocks:
    """The true potential is 1.25 (L/200)^0.1 times the fiducial, and `fine` is 0.4% too bright."""

    lensed: dict
    unlensed: dict
    pp: np.ndarray

    def bands(self, lmin, lmax, width, noise, seed, calibration=1.0):
        ranges = dict.fromkeys(("tt", "te", "ee"), (lmin, lmax))
        survey = Survey.white(lmax, 3, noise, None).measuring(ranges, 0.4)
        seen = {name: values / calibration**2 for name, values in self.lensed.items()}
        return mock_bandpowers(survey, seen, width, seed)

    def potential(self, seed):
        first = np.array([10, 40, 80, 140, 220, 320, 450, 650])
        last = np.append(first[1:] - 1, 900)
        scaled = self.pp * potential_factor(np.arange(len(self.pp)), "deflection_dl")
        means = np.array([scaled[a : b + 1].mean() for a, b in zip(first, last, strict=True)])
        scatter = 0 if seed is None else np.random.default_rng(seed).normal(size=len(means))
        values, covariance = means * (1 + 0.06 * scatter), np.diag((0.06 * means) ** 2)
        return PotentialBandpowers(first, last, None, values, covariance)

    def job(self, seed=None, **changes):
        seeds = [None] * 3 if seed is None else [3 * seed, 3 * seed + 1, 3 * seed + 2]
        fine = self.bands(500, 1899, 50, 8, seeds[1], calibration=0.998)
        return {
            "spectra": {
                "wide": {"file": self.bands(30, 1229, 20, 30, seeds[0])},
                "fine": {"file": fine, "calibration": 0.01},
            },
            "potential": {"lensing": {"file": self.potential(seeds[2])}},
            "nodes": [10, 60, 250, 900],
            **changes,
        }


@pytest.fixture(scope="session")
def mocks():
    settings = {"lmax": 2700, "lens_potential_accuracy": 4, **FINE_LENSING}
    results = camb.get_results(camb.set_params(**PLANCK, **settings))
    potential = results.get_lens_potential_cls(results.Params.max_l)[:, 0]
    ell = np.maximum(np.arange(len(potential)), 1)
    potential *= 1.25 * (np.clip(ell, 10, 900) / 200) ** 0.1
    options = {"CMB_unit": "muK", "raw_cl": True}
    lensed = results.get_lensed_cls_with_spectrum(potential, **options)
    unlensed = results.get_unlensed_scalar_cls(results.Params.max_l, **options)
    tables = (dict(zip(CAMB_ORDER, table.T, strict=True)) for table in (lensed, unlensed))
    lensed, unlensed = tables
    sky = extend_spectra(
        {**unlensed, "pp": potential / potential_factor(ell, "deflection_dl")}, 4000
    )
    return Mocks(lensed, {name: sky[name] for name in CAMB_ORDER}, sky["pp"])


@pytest.fixture(scope="session")
def combined(mocks):
    return combine(mocks.job())
