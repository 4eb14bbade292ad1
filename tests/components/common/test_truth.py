"""The mock's true cosmology, in runs that name or define their parameters in other ways."""

import camb
import numpy as np
import pytest
from cobaya import get_model
from support import PLANCK, free

from cobaya_delens import InputError
from cobaya_delens.components.common.truth import Truth
from cobaya_delens.models.cosmology import resolve_parameters


def truth_of(fiducial, code="camb", extra_args=None, params=None):
    params = params or {**PLANCK, "As": free(1e-9, 4e-9), "ns": free(0.9, 1.1), "H0": free(60, 80)}
    theory, likelihood = {code: {"extra_args": extra_args or {}}}, {"cobaya_delens.MockBAO": None}
    model = get_model({"theory": theory, "likelihood": likelihood, "params": params})
    return Truth(model, model.likelihood["cobaya_delens.MockBAO"], fiducial)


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
    mock = resolve_parameters(fiducial)
    # The run's own pivot is where a named set's As and ns are taken.
    expected = primordial(mock, run_pivot if fiducial == "planck2018" else mock["pivot_scalar"])
    found = primordial({**mock, **truth.parameters.values}, run_pivot or 0.05)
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
    assert truth.parameters.values[name] == pytest.approx(expected, rel=1e-12, abs=0)
    with pytest.raises(InputError, match="twice"):
        truth_of({**fiducial, name: expected})


def test_degenerate_neutrinos_share_the_fiducials_mass():
    pytest.importorskip("classy", reason="pip install classy, which takes minutes to compile")
    truth = truth_of(
        None, "classy", {"N_ncdm": 1, "deg_ncdm": 3, "N_ur": 0}, {"m_ncdm": free(0, 0.2)}
    )
    assert truth.parameters.values["m_ncdm"] == pytest.approx(0.02)
