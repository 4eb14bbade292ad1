"""The harmonic ILC, against values that were computed without this package."""

import json

import numpy as np
import pytest

from cobaya_delens import InputError, ilc_noise, survey_noise, white_noise
from cobaya_delens.instruments.ilc import combine_channels
from cobaya_delens.instruments.named import catalogue

TWO = {"nu": [90, 150], "beam": [2, 1.4], "depth": [8, 10]}
DUST = {"sed": "greybody", "nu0": 353, "beta": 1.5, "T": 20, "A": 28, "l0": 80, "alpha": -0.2}
CMB_LIKE = {"sed": "cmb", "A": 1, "l0": 3000, "poisson": True}


@pytest.mark.parametrize("case", ["so_lat_tt", "so_lat_ee", "so_sat_bb", "litebird_bb"])
def test_each_reference_case_and_the_survey_of_its_name(case, data_dir):
    given = json.loads((data_dir / "reference/surveys/ilc.json").read_text())[case]
    arguments, model = (5000, given["channels"]), given["foregrounds"]
    found = {
        "no_foregrounds": ilc_noise(*arguments),
        "ilc": ilc_noise(*arguments, foregrounds=model),
        "ilc_foreground_part": combine_channels(*arguments, model, ())[1],
    }
    survey, spectrum = case.rsplit("_", 1)
    for names in given["deproject"]:
        key = "_".join(["deproject", *names])
        found[key] = ilc_noise(*arguments, foregrounds=model, deproject=names)
        by_name = survey_noise(5000, survey, deproject=names)[spectrum]
        assert by_name[given["l"]] == pytest.approx(given["N"][key], rel=1e-4, abs=0)
    for key, expected in given["N"].items():
        assert found[key][given["l"]] == pytest.approx(expected, rel=1e-4, abs=0)


def test_white_channels_add_by_inverse_variance_until_nothing_is_left():
    noise = ilc_noise(9000, {**TWO, "beam": [90, 20]})
    each = [white_noise(9000, noise_t=depth, beam=b)["tt"] for depth, b in ((8, 90), (10, 20))]
    assert noise[2:6000] == pytest.approx(1 / (1 / each[0] + 1 / each[1])[2:6000], rel=1e-9, abs=0)
    assert np.isinf(noise[-1])


@pytest.mark.parametrize("name", catalogue("surveys"))
def test_every_named_survey_has_its_source_and_a_plausible_depth(name):
    assert catalogue("surveys")[name]["source"]
    noise = survey_noise(3000, name)
    assert 1 < np.sqrt(noise["bb"].min()) * 10800 / np.pi < 15
    assert np.isinf(noise["tt"]).all() == name.startswith("so_sat")


def test_a_named_survey_and_its_foregrounds_can_be_changed():
    usual, clean = (survey_noise(300, "so_sat", foregrounds=each)["bb"] for each in (True, False))
    none = {"bb": {"dust": None, "synchrotron": {"A": 0}}}
    assert survey_noise(300, "so_sat", foregrounds=none)["bb"] == pytest.approx(clean, abs=0)
    assert np.all(
        survey_noise(300, "so_sat", foregrounds={"bb": {"dust": {"A": 5}}})["bb"][2:] < usual[2:]
    )
    depths = [2 * depth for depth in catalogue("surveys")["so_sat"]["depth"]]
    worse = survey_noise(300, {"base": "so_sat", "depth": depths}, foregrounds=False)["bb"]
    assert worse == pytest.approx(4 * clean, abs=0)


@pytest.mark.parametrize(
    ("channels", "options", "message"),
    [
        ({**TWO, "beam": [1, 2, 3]}, {}, "beam has 3 values and nu has 2"),
        ({**TWO, "depth": [8, 0]}, {}, "depth must be above 0"),
        ({**TWO, "nu": [9e10, 1.5e11]}, {}, "GHz"),
        ({**TWO, "l_knee": 100}, {}, "both l_knee and alpha_knee"),
        ({**TWO, "l_knee": 100, "alpha_knee": 3}, {}, "alpha_knee is negative"),
        ({**TWO, "correlated_pairs": [[1, 2]], "pair_correlation": 0.9}, {}, "counted from 0 to 1"),
        ({**TWO, "correlated_pairs": [[0, 1]], "pair_correlation": 90}, {}, "too large"),
        ({**TWO, "fwhm": 1}, {}, "Unknown entry in channels: 'fwhm'"),
        ({"nu": [90]}, {}, "no beam or depth"),
        (TWO, {"deproject": ["dust"]}, "Unknown name in deproject"),
        (
            TWO,
            {"foregrounds": {"components": {"dust": DUST}}, "deproject": ["dust", "tsz"]},
            "at most 1",
        ),
        ({**TWO, "nu": [90, 90]}, {"deproject": "tsz"}, "at most 0"),
        (
            TWO,
            {"foregrounds": {"components": {"ksz": CMB_LIKE}}, "deproject": ["ksz"]},
            "SED of the CMB",
        ),
        (TWO, {"foregrounds": {"components": {"dust": {**DUST, "T": None}}}}, "dust has no T"),
        (TWO, {"foregrounds": {"components": {"dust": {**DUST, "poisson": True}}}}, "exactly one"),
        (TWO, {"foregrounds": {"dust": DUST}}, "Unknown entry in foregrounds"),
    ],
)
def test_bad_input_is_refused_by_name(channels, options, message):
    with pytest.raises(InputError, match=message):
        ilc_noise(100, channels, **options)


def test_an_unknown_survey_gets_the_list():
    with pytest.raises(InputError, match=r"Unknown survey 'so'.*so_lat.*litebird"):
        survey_noise(100, "so")


@pytest.mark.parametrize(
    ("channels", "foregrounds", "misspelt"),
    [
        ("so_sat", {"bb": {"sync": None}}, "sync"),
        ("so_sat", {"bb": {"dust": {"alpah": None}}}, "alpah"),
        ({"base": "so_lat", "lknee": None}, True, "lknee"),
        ({"base": "so_lat", "polarisation": {"lknee": None}}, True, "lknee"),
    ],
)
def test_removing_a_misspelt_entry_is_refused(channels, foregrounds, misspelt):
    with pytest.raises(InputError, match=misspelt):
        survey_noise(100, channels, foregrounds=foregrounds)


def test_removing_what_a_survey_does_not_have_changes_nothing():
    plain = survey_noise(100, "litebird")["bb"]
    channels, foregrounds = {"base": "litebird", "l_knee": None}, {"bb": {"tsz": None}}
    np.testing.assert_array_equal(survey_noise(100, channels, foregrounds=foregrounds)["bb"], plain)
