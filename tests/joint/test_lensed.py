"""The likelihood Lensed, against a plain minimisation and against fits made with CAMB alone."""

import json

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theory import Theory
from scipy import optimize
from support import IS_CAMB_1, PARTIAL, camb_model, chi2, free

LENSED = "cobaya_delens.Lensed"


def on_fixed_spectra(job, spectra, end=None, **options):
    class Emulator(Theory):
        params = {"scale": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, scale=1):
            state["cl"] = {n: c[:end] * (1 if n == "pp" else scale) for n, c in spectra.items()}

        def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
            return self.current_state["cl"]

    info = {"theory": {"emulator": Emulator}, "params": {"scale": free(0, 100)}}
    return get_model({**info, "likelihood": {LENSED: {"job": job, **options}}})


def plain_chi2(data, theory):
    return (data.values - theory) @ np.linalg.solve(data.covariance, data.values - theory)


@pytest.mark.parametrize("scale", [1, 1.02, 0.2, 30])
def test_the_calibrations_are_profiled_and_may_be_shared(scale, mocks):
    wide, fine = mocks.bands(30, 1229, 20, 30, 1), mocks.bands(500, 1899, 50, 8, 2, 0.998)
    own, lensing = mocks.bands(900, 1499, 50, 8, 3), mocks.potential(4)
    as_act, as_spt = ({"polarisation_convention": name} for name in ("act", "spt"))
    spectra = {
        "fine": {"file": fine, "calibration": "wide", "polarisation": 0.1, **as_act},
        "wide": {"file": wide, "calibration": 0.0025},
        "own": {"file": own, "calibration": 0.004, "polarisation": 0.01, **as_spt},
    }

    def total(x):
        a, p, t, e = 1 + x * [0.0025, 0.1, 0.004, 0.01]
        divisors = [
            (wide, (a * a, a * a, a * a)),
            (fine, (a * a, a * a * p, a * a * p * p)),
            (own, (t * t, t * e, e * e)),
        ]
        found = x @ x + plain_chi2(lensing, lensing.bin(mocks.pp))
        for data, three in divisors:
            each = zip(("tt", "te", "ee"), three, strict=True)
            found += plain_chi2(data, data.bin({n: scale * mocks.lensed[n] / g for n, g in each}))
        return found

    start = (np.sqrt(scale) - 1) / np.array([0.0025, np.inf, 0.004, 0.01])
    expected = optimize.minimize(total, start, method="Powell", tol=1e-12).fun
    job = {"spectra": spectra, "potential": {"lensing": {"file": lensing}}}
    model = on_fixed_spectra(job, {**mocks.lensed, "pp": mocks.pp})
    assert chi2(model, {"scale": scale})[0] == pytest.approx(expected, rel=1e-6)


def test_a_job_may_have_only_a_potential(mocks):
    lensing = mocks.potential(1)
    model = on_fixed_spectra({"potential": {"a": {"file": lensing}}}, {"pp": mocks.pp})
    assert chi2(model, {"scale": 1}) == pytest.approx(plain_chi2(lensing, lensing.bin(mocks.pp)))


def test_a_theory_that_ends_early_is_refused_or_continued(mocks, planck, caplog):
    job, spectra = mocks.job(potential=None), planck.lensed
    with pytest.raises(LoggedError, match="only up to ℓ=1500"):
        chi2(on_fixed_spectra(job, spectra, 1501), {"scale": 1})
    whole = chi2(on_fixed_spectra(job, spectra), {"scale": 1})
    assert "fiducial spectra stand in" not in caplog.text
    cut = chi2(on_fixed_spectra(job, spectra, 1501, lmax=1500), {"scale": 1})
    assert cut == pytest.approx(whole, rel=0.03)
    assert "fiducial spectra stand in" in caplog.text
    assert "wide and fine overlap" in caplog.text


def test_a_bad_point_is_rejected_and_a_bad_job_stops_the_run(mocks):
    broken = {**mocks.lensed, "pp": mocks.pp, "te": mocks.lensed["te"] * np.nan}
    assert chi2(on_fixed_spectra(mocks.job(), broken), {"scale": 1}) == np.inf
    for job, message in ((None, "Set job"), ("absent.yaml", "absent.yaml")):
        with pytest.raises(LoggedError, match=message):
            on_fixed_spectra(job, {})


def test_coarse_lensing_in_camb_is_warned_of(mocks, caplog):
    camb_model({}, {LENSED: {"job": mocks.job()}}, accuracy=0)
    assert "lens_potential_accuracy is 0, too low" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["amplitudes", "neff"])
def test_the_reference_fits_have_their_chi2(name, data_dir, monkeypatch):
    reference = json.loads((data_dir / "reference/fit.json").read_text())
    monkeypatch.chdir(data_dir)
    fit = dict(reference["models"][name])
    expected = fit.pop("chi2")
    params = {key: value for key, (value, _) in fit.items()}
    params.update(As=1e-10 * np.exp(params.pop("logA")), mnu=reference["mnu"])
    theory = {"camb": {"extra_args": {"lens_potential_accuracy": 8}}}
    if name == "amplitudes":
        theory[PARTIAL] = {"provides": ["Cl"]}
        params["A_phi"] = params.pop("A_recon")
        params["A_lens"] = params.pop("A_2pt") / params["A_phi"]
    likelihood = {LENSED: {"job": reference["job"]}}
    model = get_model({"theory": theory, "likelihood": likelihood, "params": params})
    centre, width = reference["tau_prior"]
    found = chi2(model)[0] + ((params["tau"] - centre) / width) ** 2
    assert len(model.likelihood[LENSED].joint.values) == reference["data_points"]
    # The reference has CAMB 2's spectra.
    assert found == pytest.approx(expected, abs=2 if IS_CAMB_1 else 0.3)
