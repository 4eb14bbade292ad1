"""A slip in a YAML file, or a size past the limits, ends in one line before CAMB runs."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from support import DELENS, PARTIAL, asks, camb_model

import cobaya_delens as cd
from cobaya_delens.cli import main

HUGE = 10**9
TEXT = """theory:
  camb:
    extra_args:
      lens_potential_accuracy: 1
  cobaya_delens.PartialLensing:
    survey: {noise_t: 2, beam: 3, lmax: 1500}
likelihood:
  cobaya_delens.Forecast:
    lmax: 300
params:
  r: 0.01
"""


@pytest.fixture(autouse=True)
def _camb_never_runs(monkeypatch):
    for name in "get_results", "get_transfer_functions":
        monkeypatch.setattr(f"camb.{name}", lambda *_, **__: pytest.fail("CAMB ran"))


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("accuracy: 1", "accuracy:1", "in extra_args, lens_potential_accuracy:1 lacks a space"),
        ("r: 0.01", "r:0.01", "in params, r:0.01 lacks a space"),
        ("r: 0.01", "r:0.01\n  ns:0.96", "r:0.01 lacks a space"),
        ("beam: 3", "beam:3", "in survey, beam:3 lacks a space"),
        ("r: 0.01", "r:0.01\n  ns: 0.96", "not valid YAML"),
        ("    lmax: 300", "\tlmax: 300", "not valid YAML"),
        ("r: 0.01", "- r", "cannot make a model"),
        ("accuracy: 1", "accuracy 1", "cannot make a model"),
        ("lmax: 1500", f"lmax: {HUGE}", "lmax is 1000000000, past the limit"),
        ("lmax: 300", f"lmax: {HUGE}", "lmax is 1000000000, past the limit"),
        ("lmax: 300", f"lmax_tt: {HUGE}", "lmax_tt is 1000000000, past the limit"),
    ],
)
def test_the_command_ends_with_one_line(tmp_path, capsys, right, wrong, message):
    (tmp_path / "run.yaml").write_text(TEXT.replace(right, wrong))
    assert main(["forecast", str(tmp_path / "run.yaml"), "-o", str(tmp_path / "out")]) == 1
    error = capsys.readouterr().err
    assert message in error.splitlines()[-1]
    assert "Traceback" not in error


@pytest.mark.parametrize(
    ("theory", "likelihood", "message"),
    [
        ({DELENS: None}, {"cobaya_delens.Intrinsic": {"lmax": HUGE}}, "past the limit"),
        ({DELENS: None}, {"user": asks(delensed_Cl={"tt": HUGE})}, "past the limit"),
        ({DELENS: None}, {"user": asks(lensing_kernel={"lmax": HUGE})}, "past the limit"),
        ({PARTIAL: {"provides": ["Cl"]}}, {"user": asks(Cl={"tt": HUGE})}, "past the limit"),
        ({PARTIAL: {"fiducial": "r:0.01"}}, {"one": None}, "a space must follow the colon"),
    ],
)
def test_so_does_a_run_of_cobaya(theory, likelihood, message):
    with pytest.raises(LoggedError, match=message):
        camb_model(theory, likelihood)


@pytest.mark.parametrize(
    "call",
    [
        lambda: cd.camb_sky(None, HUGE),
        lambda: cd.camb_sky({"lmax": HUGE}, 100),
        lambda: cd.white_noise(HUGE, noise_t=1, beam=1),
        lambda: cd.extend_spectra({"tt": np.ones(9)}, HUGE),
        lambda: cd.tophat_windows([2], [HUGE]),
        lambda: cd.LensingKernel(np.zeros(9), 5, lmax_unlensed=HUGE),
        lambda: cd.reconstruction_noise(
            {"tt": np.ones(9)}, {"tt": np.ones(9)}, estimator="tt", Lmax=HUGE
        ),
    ],
)
def test_and_each_function_refuses_such_a_size(call):
    with pytest.raises(cd.InputError, match="100000"):
        call()
