"""Intrinsic on its mock, against the ordinary lensed analysis written out here."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from support import PLANCK, asks, camb_model, chi2, free

DELENS, INTRINSIC = "cobaya_delens.Delens", "cobaya_delens.Intrinsic"
FIXED = {"potential": "fiducial", "fiducial": {"r": 0.01}}
SURVEY = {"lmin": 30, "lmax": 909, "fsky": 0.5, "beam": 8, "noise_t": 2, "noise_p": 3}
TRUTH = {"r": 0.01, "As": PLANCK["As"], "ns": PLANCK["ns"], "omch2": PLANCK["omch2"]}
PARAMS = {"r": free(0, 1), "As": free(1e-9, 3e-9), "ns": free(0.9, 1.1), "omch2": free(0.1, 0.2)}


def lensed_chi2(truth, theory, names, width):
    ell = np.arange(30, 910)
    beam = np.exp(ell * (ell + 1) * np.radians(8 / 60) ** 2 / 8 / np.log(2))
    tt = truth["tt"][ell] + np.radians(2 / 60) ** 2 * beam
    ee, bb = (truth[name][ell] + np.radians(3 / 60) ** 2 * beam for name in ("ee", "bb"))
    te, zero = truth["te"][ell], 0 * ell
    covariance = np.array(
        [
            [tt**2, tt * te, te**2, zero],
            [tt * te, (tt * ee + te**2) / 2, ee * te, zero],
            [te**2, ee * te, ee**2, zero],
            [zero, zero, zero, bb**2],
        ]
    ) * (2 / ((2 * ell + 1) * 0.5))
    used = [("tt", "te", "ee", "bb").index(name) for name in names]
    weight = ell * (ell + 1.0)
    covariance = (covariance * weight**2)[np.ix_(used, used)].T
    residual = np.array([(theory[name] - truth[name])[ell] * weight for name in names]).T
    covariance = covariance.reshape(-1, width, len(names), len(names)).sum(axis=1)
    residual = residual.reshape(-1, width, len(names)).sum(axis=1)
    return np.einsum("bi,bij,bj", residual, np.linalg.inv(covariance), residual)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "width", "others", "varied"),
    [
        (("tt", "te", "ee", "bb"), 1, {}, ("r", "As", "ns", "omch2")),
        (
            ("tt", "te", "ee", "bb"),
            20,
            {"other": asks(delensed_Cl={"tt": 1300})},
            ("r", "As", "ns"),
        ),
        (("ee",), 10, {}, ("As", "ns")),
        (("bb",), 10, {}, ("r", "As")),
    ],
)
def test_chi2_is_that_of_the_lensed_analysis(names, width, others, varied):
    mock = {**SURVEY, "spectra": list(names), "bin_width": width}
    model = camb_model({DELENS: FIXED}, {INTRINSIC: mock, **others}, PARAMS, accuracy=0)
    assert chi2(model, TRUTH)[0] < 1e-3
    truth = model.provider.get_Cl()

    def both(name, step):
        found = chi2(model, {**TRUTH, name: TRUTH[name] + step})[0]
        return found, lensed_chi2(truth, model.provider.get_Cl(), names, width)

    for name in varied:
        trial = 0.01 * TRUTH[name]
        sigma = trial / np.sqrt(both(name, trial)[1])
        for step in (-2 * sigma, 2 * sigma):
            found, expected = both(name, step)
            assert 3 < expected < 5
            assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_a_realisation_has_the_right_chi2_and_delensing_widens_its_errors():
    mock = {**SURVEY, "bin_width": 2, "seed": 3}
    model = camb_model({DELENS: FIXED}, {INTRINSIC: mock}, {"r": 0.01}, accuracy=0)
    result = model.likelihood[INTRINSIC].delensed
    count = len(result.lensed_values)
    assert abs(chi2(model)[0] - count) < 3 * np.sqrt(2 * count)
    assert np.all(result.bands.errors > 0.999 * result.lensed_errors)


@pytest.mark.slow
def test_with_the_current_potential_the_truth_fits_and_the_assumption_is_stated(caplog):
    model = camb_model({DELENS: None}, {INTRINSIC: SURVEY}, accuracy=0)
    assert chi2(model)[0] < 0.1
    assert "taken as exactly known" in caplog.text


@pytest.mark.slow
def test_amplitude_with_a_fixed_potential_is_best_at_one():
    params = {"r": 0.01, "A_delens": free(0, 2)}
    model = camb_model({DELENS: FIXED}, {INTRINSIC: SURVEY}, params, accuracy=0)
    low, best, high = (chi2(model, {"A_delens": a})[0] for a in (0.98, 1, 1.02))
    assert best < 0.1 < 10 < min(low, high)


@pytest.mark.parametrize(
    ("theory", "options", "message"),
    [
        ({}, {"spectra": "tt xx"}, "Unknown spectrum 'xx'"),
        ({}, {"fsky": 40}, "fsky"),
        ({}, {"noise_t": float("nan")}, "noise_t"),
        ({}, {"lmin": 500, "lmax": 100}, "lmax must be"),
        ({}, {"beam": 600}, "leaves no signal"),
        ({}, {"data": "absent.npz"}, "absent.npz cannot be opened"),
        ({}, {"data": "absent.npz", "fsky": 0.1}, "fsky applies only to a mock"),
        ({"order": 2}, {}, "Remove the options observed and order"),
    ],
)
def test_bad_options_stop_the_run_at_start_up(theory, options, message):
    with pytest.raises(LoggedError, match=message):
        camb_model({DELENS: theory}, {INTRINSIC: options})


@pytest.mark.slow
def test_putting_off_the_inverse_changes_neither_chi2_nor_the_spectra():
    mock, found = {INTRINSIC: {**SURVEY, "lmax": 400}}, []
    # A likelihood of single multipoles makes Delens solve at every point.
    for others in ({"user": asks(delensed_Cl={"ee": 100})}, {}):
        model = camb_model({DELENS: FIXED}, {**mock, **others}, {"r": 0.02}, accuracy=0)
        value = chi2(model)[0]
        assert bool(model.theory[DELENS].current_state["spectra"]) == bool(others)
        found.append((value, model.provider.get_delensed_Cl()["ee"]))
    assert found[0][0] > 10
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-6)
    np.testing.assert_array_equal(found[1][1], found[0][1])
