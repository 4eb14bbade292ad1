"""The χ² of mock data, against scipy and against a covariance written out by hand."""

import numpy as np
import pytest
from scipy import stats
from support import CAMB_ORDER

from cobaya_delens.forecast.mock import by_multipole
from cobaya_delens.maps.noise import MapNoise
from cobaya_delens.maps.survey import Survey


def test_wishart_chi2_is_scipys(planck):
    survey = Survey(MapNoise(noise_t=1, beam=10)).measuring(dict.fromkeys(CAMB_ORDER, (20, 40)), 1)
    theory = {
        name: planck.lensed[name] * scale
        for name, scale in zip(CAMB_ORDER, (1.1, 0.9, 1.3, 0.8), strict=True)
    }

    def matrix(spectra, ell):
        c = {name: values[ell] for name, values in survey.with_noise(spectra, 40).items()}
        return np.array([[c["tt"], c["te"], 0], [c["te"], c["ee"], 0], [0, 0, c["bb"]]])

    def log_likelihood(spectra):
        return sum(
            stats.wishart.logpdf(
                matrix(planck.lensed, ell), 2 * ell + 1, matrix(spectra, ell) / (2 * ell + 1)
            )
            for ell in range(20, 41)
        )

    expected = 2 * (log_likelihood(planck.lensed) - log_likelihood(theory))
    assert by_multipole(survey, planck.lensed)[0].chi2(theory) == pytest.approx(expected)


def test_above_lmax_tt_te_and_ee_stay_and_the_fisher_form_is_the_likelihoods(planck):
    names = ("tt", "te", "ee", "bb")
    ranges, mock = {**dict.fromkeys(names, (30, 300)), "tt": (30, 100)}, planck.lensed
    survey = Survey.white(300, beam=10, noise_t=5, noise_p=None).measuring(ranges, 0.5)
    parts = by_multipole(survey, mock)
    changes = {
        name: 1e-4 * size * mock[name] for name, size in zip(names, (1, -2, 3, 2), strict=True)
    }
    theory = {name: mock[name] + changes[name] for name in names}
    total, expected = survey.with_noise(mock, 300), 0
    for ell in range(30, 301):
        tt, te, ee, bb = (total[name][ell] for name in names)
        covariance = np.array(
            [
                [2 * tt**2, 2 * tt * te, 2 * te**2, 0],
                [2 * tt * te, tt * ee + te**2, 2 * ee * te, 0],
                [2 * te**2, 2 * ee * te, 2 * ee**2, 0],
                [0, 0, 0, 2 * bb**2],
            ]
        ) / (ell + 0.5)
        first = int(ell > 100)
        change = np.array([changes[name][ell] for name in names[first:]])
        expected += change @ np.linalg.solve(covariance[first:, first:], change)
    assert sum(part.chi2(theory) for part in parts) == pytest.approx(expected, rel=1e-3)
    assert sum(np.sum(part.whitened(theory) ** 2) for part in parts) == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
def test_noise_may_be_inf_below_the_range(planck):
    curves = {name: np.where(np.arange(101) < 30, np.inf, 1e-5) for name in ("tt", "ee")}
    ranges = dict.fromkeys(("tt", "te", "ee"), (30, 100))
    (part,) = by_multipole(Survey(MapNoise(curves=curves)).measuring(ranges, 0.5), planck.lensed)
    assert np.isfinite(part.whitened(planck.unlensed)).all()
