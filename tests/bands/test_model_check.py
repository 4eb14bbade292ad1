"""Data that cannot be right are noticed, with the cause, and real data are not."""

from dataclasses import replace

import numpy as np
import pytest
from cobaya.log import LoggedError
from support import DELENS, camb_model

from cobaya_delens import (
    AccuracyWarning,
    Bandpowers,
    delens_bandpowers,
    read_bandpowers,
    tophat_windows,
)
from cobaya_delens.bands.model_check import warn_if_far_from_model

NAMES, FIRST = ("tt", "te", "ee"), np.arange(300, 1800, 50)


def bands_of(spectra, planck, seed=None):
    """Errors of 1% of the lensed sky, with scatter if there is a seed."""
    window = tophat_windows(FIRST, FIRST + 49)
    tt, _, ee = (window @ planck.lensed[name][:1800] for name in NAMES)
    errors = np.concatenate([tt, np.sqrt(tt * ee), ee]) / 100
    values = np.concatenate([window @ spectra[name][:1800] for name in NAMES])
    values += 0 if seed is None else np.random.default_rng(seed).normal(0, errors)
    return Bandpowers(
        dict.fromkeys(NAMES, window), np.tile(FIRST + 24.5, 3), values, np.diag(errors**2)
    )


FAULTS = {
    "data are closer to the unlensed": lambda c, unlensed: unlensed,
    "EE is closer to the unlensed": lambda c, unlensed: {**c, "ee": unlensed["ee"]},
    "data are 0.135 times": lambda c, _: {name: c[name] / 2.7255**2 for name in c},
    "data are 6.28 times": lambda c, _: {name: c[name] * 2 * np.pi for name in c},
    "EE is 1.2 times": lambda c, _: {**c, "ee": 1.2 * c["ee"]},
    "TE seems to have the opposite sign": lambda c, _: {**c, "te": -c["te"]},
    "TE looks like EE, EE looks like TE": lambda c, _: {**c, "te": c["ee"], "ee": c["te"]},
    "misnamed: EE looks like BB": lambda c, _: {**c, "ee": c["bb"]},
    "Check their multipoles": lambda c, _: {name: c[name][25:] for name in c},
}


@pytest.mark.parametrize("seed", [None, 0])
@pytest.mark.parametrize("cause", FAULTS)
def test_the_cause_is_named_with_chi2(planck, cause, seed):
    data = bands_of(FAULTS[cause](planck.lensed, planck.unlensed), planck, seed)
    with pytest.warns(AccuracyWarning, match=cause) as caught:
        delens_bandpowers(data, planck.unlensed["pp"], tail=planck.unlensed)
    (text,) = (str(warning.message) for warning in caught)
    expected = np.sum(((data.values - data.bin(planck.lensed)) / data.errors) ** 2)
    assert float(text.split()[5]) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_right_data_and_a_small_error_of_calibration_pass(planck, seed, recwarn):
    data = bands_of({name: 1.005 * c for name, c in planck.lensed.items()}, planck, seed)
    warn_if_far_from_model(data, planck.unlensed, planck.unlensed["pp"], "full")
    assert not recwarn


REAL = [
    "cobaya_packages",
    "act_dr6_lite/candl",
    "spt3g_2018_lite",
    "sptsz_cmblikes",
    "wmap/wmap_tt_spectrum_9yr_v5.txt",
    "wmap/wmap_binned_tt_spectrum_9yr_v5.txt",
    *(f"planck/COM_PowerSpect_CMB-{name}-full_R3.01.txt" for name in ("TT", "TE", "EE")),
]


@pytest.mark.parametrize("path", REAL)
def test_real_data_pass(data_dir, reference_sky, path, recwarn):
    model = reference_sky.unlensed
    warn_if_far_from_model(read_bandpowers(data_dir / path), model, model["pp"], "full")
    assert not recwarn


@pytest.mark.parametrize("path", REAL[:3])
def test_real_data_without_their_lensing_are_noticed(data_dir, reference_sky, path):
    data, model = read_bandpowers(data_dir / path), reference_sky.unlensed
    unlensed = data.values + data.bin(model) - data.bin(reference_sky.lensed)
    with pytest.warns(AccuracyWarning, match="unlensed already"):
        warn_if_far_from_model(replace(data, values=unlensed), model, model["pp"], "full")


@pytest.mark.slow
def test_intrinsic_logs_it_for_data_and_refuses_our_own_table(planck, tmp_path, caplog):
    data, path = bands_of(planck.lensed, planck), tmp_path / "te.txt"
    columns = np.c_[FIRST, FIRST + 49, -data.values[data.rows("te")], data.errors[data.rows("te")]]
    np.savetxt(path, columns[:10], header="lmin lmax Dl_TE sigma")
    likelihood = {"cobaya_delens.Intrinsic": {"data": str(path)}}
    camb_model({DELENS: {"potential": "fiducial"}}, likelihood, accuracy=0)
    assert "TE seems to have the opposite sign" in caplog.text
    np.savetxt(path, columns[:10], header="Delensed CMB spectra from cobaya_delens 1.1.0")
    with pytest.raises(LoggedError, match="delensed already"):
        camb_model({DELENS: {"potential": "fiducial"}}, likelihood, accuracy=0)
