"""`combine` against a full profile with CAMB's lensing, and on mocks that CAMB lensed."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support import IS_CAMB_1

from cobaya_delens import AccuracyWarning, camb_sky, combine, lens


def pulls(result, unlensed):
    return (result.bands.values - result.bands.bin(unlensed)) / result.bands.errors


@pytest.mark.slow
def test_planck_act_and_spt_give_the_reference(data_dir, monkeypatch):
    reference = json.loads((data_dir / "reference/combined.json").read_text())
    monkeypatch.chdir(data_dir)
    result = combine(reference["job"])
    chi2, count = np.sum(list(result.fit.values()), axis=0)
    assert (chi2, count) == (pytest.approx(reference["chi2"], abs=0.5), reference["data_points"])
    values, errors = np.array(list(result.parameters.values())[:6]).T
    assert np.abs((values - reference["lnA"]) / errors).max() < 0.1
    assert errors == pytest.approx(reference["lnA_error"], rel=0.05)
    quick = {"lens_potential_accuracy": 0, "DoLensing": True}
    best = result.chi2(camb_sky(reference["cosmology"], 6500, quick).unlensed)
    for case in reference["cases"]:
        found = result.chi2(camb_sky(case["change"], 6500, quick).unlensed) - best
        # The reference has CAMB 2's spectra. CAMB 1's differ, by up to 0.7 in these values.
        allowed = (1 if IS_CAMB_1 else 0.4) + 0.05 * abs(case["delta_chi2"])
        assert abs(found - case["delta_chi2"]) < allowed


def test_a_mock_without_scatter_gives_back_its_sky(combined, mocks):
    assert np.abs(pulls(combined, mocks.unlensed)).max() < 0.1
    assert combined.chi2(mocks.unlensed) < 0.5  # what the priors charge for the truth
    pp, errors = combined.potential()
    assert np.abs(np.log(pp[20:800] / mocks.pp[20:800]) / errors[20:800]).max() < 0.3
    value, error = combined.parameters["fine calibration"]
    assert value == pytest.approx(0.998, abs=0.2 * error)


@pytest.mark.slow
def test_mocks_with_scatter_have_unit_pulls(mocks):
    results = [combine(mocks.job(seed)) for seed in range(12)]
    every = np.array([pulls(result, mocks.unlensed) for result in results])
    assert every.size > 1000
    assert abs(every.mean()) < 0.1
    assert every.var() == pytest.approx(1, abs=0.13)


@pytest.mark.parametrize("fiducial", ["wmap9", {"Alens": 0.8}], ids=str)
def test_the_result_does_not_lean_on_the_fiducial(fiducial, combined, mocks):
    other = combine(mocks.job(fiducial=fiducial))
    assert np.abs(pulls(other, mocks.unlensed) - pulls(combined, mocks.unlensed)).max() < 0.1
    ell = np.maximum(np.arange(len(mocks.pp)), 1)
    tilted = {name: c * (ell / 1000) ** 0.01 for name, c in mocks.unlensed.items()}
    found, usual = (each.chi2(tilted) - each.chi2(mocks.unlensed) for each in (other, combined))
    assert usual > 5
    assert np.sqrt(found) == pytest.approx(np.sqrt(usual), abs=0.1)


def test_the_windows_are_exact_for_a_spectrum_unlike_the_fiducial(mocks, combined):
    ripple = 1 + 0.01 * np.sin(np.arange(len(mocks.pp)) / 9)
    unlensed = {name: values * ripple for name, values in mocks.unlensed.items()}
    pp = combined.fiducial["pp"]

    def combined_from(sky):
        bands = replace(mocks, lensed=lens(sky, pp, lmax=1900)).bands(30, 1899, 20, 5, None)
        return combine({"spectra": {"one": {"file": bands}}, "nodes": []})

    result = combined_from(unlensed)
    within_windows = {name: unlensed[name][: len(result.fiducial["tt"])] for name in unlensed}
    assert np.abs(pulls(combined_from(within_windows), unlensed)).max() < 1e-4
    # The rest is power from beyond the fiducial's end, which comes sooner on CAMB 1.
    assert np.abs(pulls(result, unlensed)).max() < (0.01 if IS_CAMB_1 else 0.005)
    assert np.abs(pulls(result, mocks.unlensed)).max() > 0.1


def test_without_a_measured_potential_the_errors_grow_and_the_output_says_so(combined, mocks):
    result = combine(mocks.job(potential=None))
    assert any("potential is not measured" in line for line in result.cautions())
    assert np.all(result.bands.errors > 0.999 * combined.bands.errors)
    assert np.max(result.bands.errors / combined.bands.errors) > 1.5
    # The true ln A is up to 0.37 of the prior's width from its centre.
    assert np.abs(pulls(result, mocks.unlensed)).max() < 0.4


def test_a_far_theory_and_a_short_one_are_warned_of(combined, mocks):
    with pytest.warns(AccuracyWarning, match="only approximate"):
        combined.chi2(
            {
                name: 2 * mocks.unlensed[name][:2500] - c[:2500] * 0.9
                for name, c in mocks.lensed.items()
            }
        )
    with pytest.warns(AccuracyWarning, match="ends at ℓ=1500"):
        combined.chi2({name: values[:1501] for name, values in mocks.unlensed.items()})
