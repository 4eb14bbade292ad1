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
    # The reference for EE has its own amplitude of synchrotron.
    changes = {"ee": {"synchrotron": model["components"].get("synchrotron", {})}}
    for names in given["deproject"]:
        key = "_".join(["deproject", *names])
        found[key] = ilc_noise(*arguments, foregrounds=model, deproject=names)
        by_name = survey_noise(5000, survey, foregrounds=changes, deproject=names)[spectrum]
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


@pytest.mark.parametrize(
    ("spectrum", "dust", "synchrotron"),
    [("ee", (56, -0.32), (9, -0.7)), ("bb", (28, -0.16), (1.6, -0.93))],
)
def test_the_polarised_foregrounds_are_those_of_wolz_et_al(spectrum, dust, synchrotron):
    ell = np.array([80, 160])
    for nu, other, (amplitude, slope) in ((353, "synchrotron", dust), (23, "dust", synchrotron)):
        ideal = {"nu": nu, "beam": 0, "depth": 1e-6}
        noise = survey_noise(160, ideal, foregrounds={spectrum: {other: None}})[spectrum]
        found = noise[ell] * ell * (ell + 1) / (2 * np.pi)
        assert found == pytest.approx(amplitude * (ell / 80) ** slope)


@pytest.mark.parametrize("removal", [None, False])
@pytest.mark.parametrize("deproject", [(), ["dust"]])
@pytest.mark.parametrize("spectrum", ["tt", "ee", "bb"])
def test_one_spectrum_loses_all_its_foregrounds(spectrum, deproject, removal):
    found, usual, clean = (
        survey_noise(100, "so_lat", foregrounds=each, deproject=deproject)
        for each in ({spectrum: removal}, {spectrum: True}, False)
    )
    assert np.all(clean[spectrum][2:] < usual[spectrum][2:])
    np.testing.assert_equal(found, {**usual, spectrum: clean[spectrum]})


@pytest.mark.parametrize("removal", [None, False])
def test_a_component_is_removed_with_its_correlations_wherever_it_is_given(removal):
    expected = survey_noise(100, TWO, foregrounds={"tt": {"tsz": {"A": 0}}})["tt"]
    standard = catalogue("foregrounds")["tt"]
    model = {**standard, "components": {**standard["components"], "tsz": removal}}
    for found in (
        survey_noise(100, TWO, foregrounds={"tt": {"tsz": removal}})["tt"],
        survey_noise(100, TWO, foregrounds={"tt": model})["tt"],
        ilc_noise(100, TWO, foregrounds=model),
    ):
        assert found == pytest.approx(expected, abs=0)
    np.testing.assert_array_equal(ilc_noise(100, TWO, foregrounds=removal), ilc_noise(100, TWO))


def lat_with(key, channel, value):
    """SO's large telescope with one number changed."""
    values = list(catalogue("surveys")["so_lat"][key])
    values[channel] = value
    return {"base": "so_lat", key: values}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [1e10, 1e20, 1e60, 1e300])
@pytest.mark.parametrize("key", ["depth", "beam", "l_knee"])
@pytest.mark.parametrize(("channel", "pairs"), [(0, [[1, 2], [3, 4]]), (5, [[0, 1], [2, 3]])])
@pytest.mark.parametrize("deproject", [(), ["tsz", "cib"]])
def test_a_huge_value_gives_the_noise_of_the_other_channels(deproject, channel, pairs, key, value):
    lat = catalogue("surveys")["so_lat"]
    others = {name: np.delete(lat[name], channel) for name in ("nu", "beam", "depth", "l_knee")}
    others.update(base="so_lat", correlated_pairs=pairs)
    expected = survey_noise(500, others, deproject=deproject)["tt"]
    found = survey_noise(500, lat_with(key, channel, value), deproject=deproject)["tt"]
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


def test_an_ideal_beam_does_not_switch_off_its_partner():
    ideal, narrow = (survey_noise(500, lat_with("beam", 2, beam))["tt"] for beam in (0, 0.01))
    assert ideal == pytest.approx(narrow, rel=1e-4, abs=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("key", ["depth", "beam", "l_knee"])
def test_nothing_is_measured_with_every_channel_off(key):
    assert np.isinf(survey_noise(100, {"base": "so_lat", key: 1e300})["tt"]).all()


@pytest.mark.parametrize("value", [1e20, 1e300])
@pytest.mark.parametrize("key", ["depth", "beam", "l_knee"])
def test_deprojection_with_too_few_live_channels_is_refused(key, value):
    channels = {"base": "so_lat", key: [value, value, 8, 10, value, value]}
    assert np.isfinite(survey_noise(100, channels, deproject=["tsz"])["tt"][2:]).all()
    with pytest.raises(InputError, match="leaves nothing of the CMB"):
        survey_noise(100, channels, deproject=["tsz", "cib"])


@pytest.mark.parametrize("function", [ilc_noise, survey_noise])
@pytest.mark.parametrize(
    ("count", "message"), [(100_000, "100000 channels, past the limit of 1000"), (400, "GB")]
)
def test_too_many_channels_are_refused(function, count, message):
    with pytest.raises(InputError, match=message):
        function(5000, {"nu": np.linspace(30, 300, count), "beam": 1, "depth": 10})


def test_a_depth_that_is_given_only_for_polarisation_is_root_two_times_that_of_temperature():
    channels = {"nu": [150], "beam": [2], "polarisation": {"depth": [10]}}
    found = survey_noise(100, channels, foregrounds=False)
    expected = white_noise(100, noise_t=10 / np.sqrt(2), noise_p=10, beam=2)
    for name in ("tt", "ee"):
        np.testing.assert_allclose(found[name][2:], expected[name][2:])
