"""The correlation of galaxies and the CIB with lensing, against the reference and CAMB's κ."""

import json

import numpy as np
import pytest

from cobaya_delens import InputError, tracer_correlation
from cobaya_delens.base.units import potential_factor
from cobaya_delens.instruments.tracers import checked_tracers, correlations
from cobaya_delens.models.matter import stored_matter


@pytest.fixture(scope="module")
def matter():
    return stored_matter(None, None)


def test_the_limber_integral_gives_cambs_potential(matter, reference_sky):
    ell = np.array([40, 100, 500, 1000, 2000])
    kappa = matter.spectra(matter.lensing[None], ell)[:, 0, 0]
    assert kappa == pytest.approx(
        reference_sky.unlensed["pp"][ell] * potential_factor(ell, "kappa"), rel=0.005
    )


def test_rho_is_the_references(matter, data_dir):
    reference = json.loads((data_dir / "reference/surveys/tracers.json").read_text())
    found = tracer_correlation({"galaxies_six_bins": "lsst_gold", "cib": "planck_cib"})
    one_bin = checked_tracers({"one": {"base": "lsst_gold", "edges": [0, 7]}})
    found.update(
        six_bins_and_cib=found["all"], galaxies_one_bin=correlations(one_bin, matter)["one"]
    )
    for name, expected in reference["rho"].items():
        assert found[name][reference["L"]] == pytest.approx(expected, abs=1e-3)


def test_a_table_of_redshifts_is_the_same_as_its_formula(matter):
    z = np.linspace(0, 10, 500)
    table = {"base": "lsst_gold", "dndz": {"z": z, "n": 7 * z**2 * np.exp(-z / 0.311)}}
    found, expected = (
        correlations(checked_tracers({"a": a}), matter)["a"] for a in (table, "lsst_gold")
    )
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("tracers", "message"),
    [
        (["lsst"], "Unknown tracer 'lsst'. Use one of lsst_gold, planck_cib"),
        ([0.5, 0.6], "goes under rho"),
        ({"a": {"base": "lsst_gold", "edges": [1, 0]}}, "rising redshifts"),
        ({"a": {"base": "lsst_gold", "dndz": {"z": [0, 1, 2], "n": [1, 2]}}}, "same length"),
        ({"a": {"base": "lsst_gold", "dndz": {"z": [0, 1], "n": [1, 2]}}}, "holds no galaxies"),
        ({"a": {"kind": "galaxies", "bias": 1, "z0": 0.3}}, "a has no density"),
        ({"a": {"base": "planck_cib", "noise": 1}}, "Unknown entry in a"),
    ],
)
def test_bad_tracers_are_refused(tracers, message, matter):
    with pytest.raises(InputError, match=message):
        correlations(checked_tracers(tracers), matter)


def galaxies(bins, **changes):
    return {"base": "lsst_gold", "edges": np.linspace(0, 4, bins + 1), **changes}


@pytest.mark.parametrize(
    ("tracers", "message"),
    [
        ({"a": galaxies(100_000)}, "100000 bins in a, past the limit of 500"),
        ({"a": galaxies(500), "b": "planck_cib"}, "501 bins in all the tracers together"),
        (dict.fromkeys(range(101), "planck_cib"), "101 tracers, past the limit of 100"),
        ({"a": galaxies(100, lmax=100_000)}, "100 bins of tracers up to L=100000 needs about"),
    ],
)
def test_too_many_tracers_or_bins_are_refused_without_the_matter_power(tracers, message):
    with pytest.raises(InputError, match=message):
        checked_tracers(tracers)


def test_the_most_bins_that_are_allowed_do_no_worse_than_one(matter):
    many, one = (
        correlations(checked_tracers({"a": galaxies(bins, lmin=2, lmax=3)}), matter)["a"][2:]
        for bins in (500, 1)
    )
    assert np.all((one < many) & (many < 1))
