"""On noise-free data, each combined band is the mean of CAMB's unlensed D_l between its edges."""

from dataclasses import replace

import numpy as np
import pytest
from support import ALL_ANGLES

from cobaya_delens import camb_sky, combine, read_bandpowers, read_potential_bandpowers
from cobaya_delens.base.units import to_dl
from cobaya_delens.forecast.mock import mock_bandpowers
from cobaya_delens.maps.survey import Survey

#: Each is 3 sigma of Planck 2018 from the fiducial.
OTHER = {"ombh2": 0.02283, "omch2": 0.1165, "H0": 69.3, "ns": 0.9787}


def pulls(result, sky):
    means = [
        to_dl(sky.unlensed[name])[first : last + 1].mean()
        for name in result.bands.windows
        for first, last in result.edges[result.bands.rows(name)]
    ]
    return np.abs(result.bands.values - means) / result.bands.errors


@pytest.fixture(scope="module")
def sky():
    return camb_sky({**OTHER, "r": 0.01}, 2700, {**ALL_ANGLES, "lens_potential_accuracy": 4})


def measured(sky, lmin, lmax, width, noise, names=("tt", "te", "ee", "bb")):
    survey = Survey.white(lmax, 3, noise, None).measuring(dict.fromkeys(names, (lmin, lmax)), 0.4)
    return {"file": mock_bandpowers(survey, sky.lensed, width, None)}


@pytest.mark.parametrize(
    ("parts", "bin_width"),
    [
        ([(30, 1229, 20, 30)], 50),
        ([(600, 1499, 50, 3)], 50),
        ([(30, 629, 20, 30), (1100, 1899, 50, 3)], 50),
        ([(30, 1229, 30, 30), (500, 1899, 50, 8)], 200),
    ],
    ids=["alone", "cut at both ends", "a gap", "a pair in wide bands"],
)
def test_mock_experiments(parts, bin_width, sky, mocks):
    potential = mocks.potential(None)
    potential = {"file": replace(potential, values=potential.bin(sky.unlensed["pp"]))}
    spectra = {str(index): measured(sky, *part) for index, part in enumerate(parts)}
    result = combine({"spectra": spectra, "potential": {"pp": potential}, "bin_width": bin_width})
    assert list(result.bands.windows) == ["tt", "te", "ee", "bb"]
    assert pulls(result, sky).max() < 0.3
    assert not any("negative" in line for line in result.cautions())


def test_b_modes_alone_say_how_they_depend_on_ee(sky):
    result = combine({"spectra": {"b": measured(sky, 30, 529, 50, 10, ["bb"])}})
    assert pulls(result, sky).max() < 0.3
    assert any("EE is not measured" in line for line in result.cautions())


@pytest.mark.slow
@pytest.mark.parametrize(
    "ranges",
    [
        {"spt3g_2018_lite": {}},
        {"cobaya_packages": {"lmax": 1500}},
        {"cobaya_packages": {"lmax": 700}, "spt3g_2018_lite": {"lmin": 1200, "lmax": 2200}},
    ],
    ids=["tapered windows", "a cut", "a gap"],
)
def test_published_windows(ranges, data_dir):
    sky, spectra = camb_sky(OTHER, 3700), {}
    for name, cut in ranges.items():
        data = read_bandpowers(data_dir / name, **cut)
        spectra[name] = {"file": replace(data, values=data.bin(sky.lensed))}
    lensing = read_potential_bandpowers(data_dir / "act_dr6_lensing")
    lensing = {"file": replace(lensing, values=lensing.bin(sky.unlensed["pp"]))}
    result = combine({"spectra": spectra, "potential": {"act": lensing}})
    assert pulls(result, sky).max() < 0.3
    edges = result.edges[result.bands.rows("tt")]
    assert np.sum(edges[1:, 0] != edges[:-1, 1] + 1) == len(ranges) - 1
