"""The mock's true cosmology, in runs that name or define their parameters in other ways."""

import camb
import numpy as np
import pytest
from cobaya import get_model
from support import PLANCK, asks, free

from cobaya_delens import InputError
from cobaya_delens.components.support.truth import Truth


def truth_of(fiducial, code="camb", extra_args=None, params=None):
    params = params or {**PLANCK, "As": free(1e-9, 4e-9), "ns": free(0.9, 1.1)}
    theory, likelihood = {code: {"extra_args": extra_args or {}}}, {"user": asks(Cl={"tt": 100})}
    return Truth(
        get_model({"theory": theory, "likelihood": likelihood, "params": params}), fiducial
    )


def primordial(values, pivot):
    power = camb.InitialPowerLaw()
    power.set_params(
        As=values["As"], ns=values["ns"], nrun=values.get("nrun", 0), pivot_scalar=pivot
    )
    parameters = camb.CAMBparams(InitPower=power)
    return parameters.scalar_power(np.geomspace(1e-4, 1, 9))


@pytest.mark.parametrize(
    ("fiducial", "run_pivot"),
    [
        ("wmap9", None),
        ({"base": "wmap9", "nrun": -0.02}, None),
        ({"pivot_scalar": 0.01}, 0.002),
        ("planck2018", 0.002),
    ],
)
def test_the_true_values_give_the_mocks_primordial_spectrum_at_the_runs_pivot(fiducial, run_pivot):
    truth = truth_of(fiducial, extra_args={"pivot_scalar": run_pivot} if run_pivot else None)
    mock = truth.camb_arguments()
    expected = primordial(mock, mock["pivot_scalar"])
    found = primordial(truth.values_in_run(), run_pivot or 0.05)
    assert found == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_pivot_that_changes_the_meaning_of_a_named_sets_amplitude_is_reported():
    pivot = {"pivot_scalar": 0.002}
    advised = float(truth_of("planck2018", extra_args=pivot).pivot_caution().split()[-1][:-1])
    found = primordial({**PLANCK, "As": advised}, 0.002)
    assert found == pytest.approx(primordial(PLANCK, 0.05), rel=1e-4, abs=0)
    assert truth_of({"As": advised}, extra_args=pivot).pivot_caution() is None
    assert truth_of("wmap9", extra_args=pivot).pivot_caution() is None


@pytest.mark.parametrize(
    ("fiducial", "name", "expected"),
    [({"logA": np.log(25)}, "As", 2.5e-9), ({"h": 0.7}, "H0", 70), ({"n_s": 0.93}, "ns", 0.93)],
)
def test_a_fiducial_may_have_the_names_of_class_or_of_an_emulator(fiducial, name, expected):
    truth = truth_of(fiducial)
    assert truth.camb_arguments()[name] == pytest.approx(expected, rel=1e-12, abs=0)
    assert {key: truth.values[key] for key in fiducial} == pytest.approx(fiducial)
    with pytest.raises(InputError, match="twice"):
        truth_of({**fiducial, name: expected})


def test_degenerate_neutrinos_share_the_fiducials_mass():
    pytest.importorskip("classy", reason="pip install classy, which takes minutes to compile")
    truth = truth_of(None, "classy", {"N_ncdm": 1, "deg_ncdm": 3}, {"m_ncdm": free(0, 0.2)})
    assert truth.inputs()["m_ncdm"] == pytest.approx(0.02)
