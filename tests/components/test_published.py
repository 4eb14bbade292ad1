"""ACT DR6 and SPT-3G 2018, delensed: in Python, by the command and through Intrinsic."""

import numpy as np
import pytest
from cobaya import get_model
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load_file
from support import DELENS, ROOT, camb_model, chi2, free

from cobaya_delens import (
    AccuracyWarning,
    Bandpowers,
    delens_bandpowers,
    lens,
    load_delensed,
    read_bandpowers,
    read_potential_bandpowers,
    save_delensed,
    tophat_windows,
)
from cobaya_delens.cli import main

INTRINSIC = "cobaya_delens.Intrinsic"
ACT = "act_dr6_lite/candl/ACT_DR6_CMB_only.yaml"

pytestmark = pytest.mark.slow


def lensed_chi2(data, lensed, by_spectrum):
    factors = np.concatenate([np.full(w.shape[0], by_spectrum[n]) for n, w in data.windows.items()])
    residual = data.values - data.bin(lensed) / factors
    return residual @ np.linalg.solve(data.covariance, residual)


def test_the_command_needs_no_flag_for_act(data_dir, reference_sky, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("cobaya_delens.cli.delens.camb_sky", lambda *_: reference_sky)
    assert main(["delens", str(data_dir / ACT), "-o", str(tmp_path / "act")]) == 0
    assert "warning" not in capsys.readouterr().err
    result = load_delensed(tmp_path / "act.npz")
    residual = result.bands.values - result.bands.bin(reference_sky.unlensed)
    found = residual @ np.linalg.solve(result.bands.covariance, residual)
    assert found == pytest.approx(162.92, abs=0.15)
    assert 2.5 < result.error_growth.max() < 2.7
    assert result.bands.polarisation_convention == "act"


def test_spt_in_python_with_calibrations_in_either_convention(data_dir, reference_sky):
    data = read_bandpowers(data_dir / "spt3g_2018_lite")
    model = {name: values[:6001] for name, values in reference_sky.unlensed.items()}
    result = delens_bandpowers(data, model["pp"], tail=model)
    theory = {name: model[name][:3400] for name in ("tt", "te", "ee")}
    assert result.chi2(theory) == pytest.approx(141.15, abs=0.15)
    t, e = 1.004, 0.985
    expected = lensed_chi2(data, reference_sky.lensed, {"tt": t * t, "te": t * e, "ee": e * e})
    with pytest.warns(AccuracyWarning, match="own is spt"):
        found = result.chi2(theory, t, polarisation=e / t, polarisation_convention="act")
    assert found == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("experiment", ["act_dr6", "spt3g_2018"])
def test_each_experiment_is_delensed_with_its_own_potential(data_dir, reference_sky, experiment):
    data = read_bandpowers(
        data_dir / ACT if "act" in experiment else data_dir / "spt3g_2018_lite", lmax=1500
    )
    measured = read_potential_bandpowers(data_dir / f"{experiment}_lensing")
    model = {name: values[:4501] for name, values in reference_sky.unlensed.items()}
    result = delens_bandpowers(data, model["pp"], tail=model, measured=measured)
    # The potential that was used reproduces the measurement, though the windows share edges.
    found = measured.bin(result.pp, reference_sky.lensed)
    assert np.abs((found - measured.values) / measured.errors).max() < 0.01
    assert 0.01 < (result.potential_errors / result.bands.errors).max() < 0.5


def test_the_spt_example_has_the_lensed_chi2_at_any_calibration(data_dir, monkeypatch, caplog):
    monkeypatch.chdir(data_dir)
    info = yaml_load_file(str(ROOT / "yamls/spt3g_2018.yaml"))
    info["params"].update(Tcal=free(0, 2), Ecal=free(0, 2))
    model = get_model(info)
    assert chi2(model, {"Tcal": 1, "Ecal": 1})[0] == pytest.approx(141.15, abs=0.15)
    t, e = 1.004, 0.985
    found, data = chi2(model, {"Tcal": t, "Ecal": e})[0], read_bandpowers("spt3g_2018_lite")
    expected = lensed_chi2(data, model.provider.get_Cl(), {"tt": t * t, "te": t * e, "ee": e * e})
    assert found == pytest.approx(expected, abs=0.01)
    assert "multiplies" not in caplog.text
    assert chi2(model, {"Tcal": 1, "Ecal": 0})[0] == np.inf


def test_acts_bands_are_cut_before_delensing_and_take_its_calibrations(data_dir):
    options = {"data": str(data_dir / ACT), "spectra": "te ee", "lmax": 1000}
    options.update(calibration_param="A", polarisation_param="P")
    a, p = 1.004, 0.985
    model = camb_model({DELENS: {"potential": "fiducial"}}, {INTRINSIC: options}, {"A": a, "P": p})
    found, data = chi2(model)[0], read_bandpowers(data_dir / ACT, lmax=1000)
    own = slice(data.rows("te").start, None)
    windows = {name: data.windows[name] for name in ("te", "ee")}
    data = Bandpowers(windows, data.ell[own], data.values[own], data.covariance[own, own])
    expected = lensed_chi2(data, model.provider.get_Cl(), {"te": a * a * p, "ee": (a * p) ** 2})
    assert found == pytest.approx(expected, abs=0.01)


def test_noise_is_judged_by_the_bands(planck, tmp_path, caplog):
    """With 30 times the real potential, lensing erases single multipoles near l=800."""
    model = {name: values[:1601] for name, values in planck.unlensed.items()}
    pp = 30 * model["pp"]

    def delensed(width):
        first = np.arange(500, 900, width)
        windows = tophat_windows(first, first + width - 1)
        values = windows @ lens({"tt": model["tt"]}, pp, lmax=899)["tt"]
        data = Bandpowers({"tt": windows}, first, values, np.diag(values / 20) ** 2)
        return delens_bandpowers(data, pp, tail=model)

    with pytest.warns(AccuracyWarning, match="multiplies the error of the band"):
        fine = delensed(1)
    for name, result in (("wide", delensed(200)), ("fine", fine)):
        save_delensed(path := str(tmp_path / f"{name}.npz"), result)
        camb_model({DELENS: {"potential": path}}, {INTRINSIC: {"data": path}}, accuracy=0)
        assert ("multiplies" in caplog.text) == (name == "fine")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"polarisation_param": "P", "lmax": 100}, "Set polarisation_convention to act"),
        ({"polarisation_convention": "act"}, "is for a polarisation_param"),
        ({"data_options": {"units": "K2"}}, "how to read lensed data"),
        ({"data": "tt.txt"}, r"Set windows \(in data_options\)"),
        ({"data": "tt.txt", "data_options": {"window": "w"}}, "'window'"),
    ],
)
def test_bad_options_for_data_stop_the_run(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("tt.txt", [1824, 2030, 2398])
    params = {"P": 1} if "polarisation_param" in options else {}
    with pytest.raises(LoggedError, match=message):
        camb_model({DELENS: None}, {INTRINSIC: options}, params, accuracy=0)
