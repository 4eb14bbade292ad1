"""Jobs that are wrong, and data sets that overlap or disagree."""

from dataclasses import replace

import numpy as np
import pytest

from cobaya_delens import AccuracyWarning, InputError, combine
from cobaya_delens.bands.bandpowers import select_bands
from cobaya_delens.joint.job import read_job


def test_overlapping_data_sets_are_named(combined):
    (line,) = [line for line in combined.cautions() if "overlap" in line]
    assert line.startswith("wide and fine overlap in TT (524–1220)")
    assert "taken as independent" in line


def test_data_sets_that_disagree_get_a_warning_with_the_probability(mocks):
    job = mocks.job(seed=1)
    job["spectra"]["fine"] = {"file": mocks.bands(500, 1899, 50, 8, 2, calibration=0.99)}
    with pytest.warns(AccuracyWarning, match=r"wide and fine disagree.*probability of \d"):
        combine(job)


def test_potentials_that_disagree_do_too(mocks):
    job, other = mocks.job(), mocks.potential(1)
    job["potential"]["other"] = {"file": replace(other, values=1.3 * other.values)}
    with pytest.warns(AccuracyWarning, match="potential of lensing and other disagree"):
        combine(job)


def test_the_same_data_twice_are_refused_even_in_part(mocks):
    job = mocks.job(seed=1)
    wide = job["spectra"]["wide"]["file"]
    again = {"file": select_bands(wide, ["ee"], 300, 600)}
    with pytest.raises(InputError, match="wide and again hold the same data"):
        read_job({**job, "spectra": {**job["spectra"], "again": again}})
    with pytest.raises(InputError, match="a and b hold the same data"):
        read_job({**job, "potential": dict.fromkeys("ab", job["potential"]["lensing"])})
    halves = {"low": {"file": wide, "lmax": 600}, "high": {"file": wide, "lmin": 601}}
    found = read_job({"spectra": halves}).spectra
    assert sum(len(each.bands.values) for each in found.values()) == len(wide.values)


def test_delensed_data_are_refused(combined):
    with pytest.raises(InputError, match="delensed already"):
        combine({"spectra": {"again": {"file": combined.bands}}})


def test_a_job_that_nothing_constrains_is_refused(mocks):
    job = mocks.job()
    with pytest.raises(InputError, match="no spectra"):
        combine({"potential": job["potential"]})
    low = {"file": job["spectra"]["wide"]["file"], "lmax": 200}
    with pytest.raises(InputError, match="Nothing in the job constrains lnA"):
        combine({"spectra": {"low": low}, "node_prior": np.inf})
    with pytest.raises(InputError, match="Nothing in the job constrains the overall"):
        combine({**job, "spectra": {"low": {**low, "calibration": np.inf}}})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("spectra: {a: x.txt}\nnode: [10]", "in the job: 'node'. Did you mean nodes"),
        ("spectra: {a: {file: x.txt, polarization: 0.1}}", "Did you mean polarisation"),
        ("spectra: {a: x.txt}\npotential: {a: {file: x, lmx: 1}}", "Did you mean lmax"),
        ("spectra: {a: {lmax: 100}}", "a names no file"),
        ("spectra: [x.txt]", "key: value"),
        ("spectra: {a: x.txt", "not valid YAML"),
        ("", "key: value|empty"),
        ("spectra: {a: x.txt}\nnode_prior: -1", "node_prior"),
        ("spectra: {a: x.txt}\nfiducial: plank", "planck2018"),
        ("spectra: {a: x.txt}", "x.txt"),
        ("spectra: {a: x.txt}\nnodes: [10, 100, 100.001]", "100 and 100.001 nearly coincide"),
        ("spectra: {a: {file: x, calibration: plank}}", "'plank', which names no data set"),
        ("spectra: {a: {file: x, calibration: a}}", "calibration of a names itself"),
        ("spectra: {a: {file: x, polarisation: b}, b: {file: y, polarisation: a}}", "a → b → a"),
    ],
)
def test_a_slip_in_the_job_is_named(text, message, tmp_path):
    (tmp_path / "job.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        combine(tmp_path / "job.yaml")


def test_each_spectrum_may_have_its_own_range(mocks):
    entry = {"file": mocks.bands(30, 1229, 20, 30, None), "lmax": {"TT": 1000, "te": 600}}
    bands = read_job({"spectra": {"a": entry}}).spectra["a"].bands
    assert [bands.ell[bands.rows(n)].max() for n in ("tt", "te", "ee")] == [999.5, 599.5, 1219.5]
    with pytest.raises(InputError, match="Did you mean"):
        read_job({"spectra": {"a": {**entry, "lmax": {"ttt": 1000}}}})


def test_a_polarisation_calibration_of_unknown_convention_is_reported(mocks, caplog):
    entry = {"file": mocks.bands(500, 1899, 50, 8, 2), "polarisation": 0.01}
    read_job({"spectra": {"one": {**entry, "polarisation_convention": "spt"}}, "nodes": []})
    assert "taken to be as ACT's" not in caplog.text
    read_job({"spectra": {"one": entry}, "nodes": []})
    assert "taken to be as ACT's" in caplog.text


def test_a_shared_calibration_is_one_parameter(mocks):
    job = mocks.job()
    job["spectra"]["wide"] = {"file": mocks.bands(30, 1229, 20, 30, None, 0.998)}
    job["spectra"]["wide"]["calibration"] = "fine"
    result = combine(job)
    assert [name for name in result.parameters if "calibration" in name] == ["fine calibration"]
    value, error = result.parameters["fine calibration"]
    assert value == pytest.approx(0.998, abs=0.2 * error)
    assert "wide shares the calibration of fine." in result.bands.assumptions
