"""`cobaya-delens forecast`, against a chain and against sums that are done here."""

import json
from itertools import product

import numpy as np
import pytest
import yaml
from cobaya.run import run as cobaya_run
from support import PLANCK, free

from cobaya_delens.cli import main

PARTIAL, FORECAST = "cobaya_delens.PartialLensing", "cobaya_delens.Forecast"


def info(theory, forecast, **params):
    camb = {"extra_args": {"lens_potential_accuracy": 0}}
    return {
        "theory": {"camb": camb, PARTIAL: theory},
        "likelihood": {FORECAST: {"lmax": 600, **forecast}},
        "params": {**PLANCK, **params},
    }


@pytest.fixture
def forecast(tmp_path, monkeypatch, capsys):
    """Runs the command on a model, and gives its table and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def command(model, *flags, status=0):
        (tmp_path / "my.yaml").write_text(yaml.safe_dump(model, sort_keys=False))
        assert main(["forecast", "my.yaml", *flags]) == status
        printed = capsys.readouterr()
        if status:
            return printed.err
        lines = (tmp_path / "my.txt").read_text().split("\n\n")[0].splitlines()[1:]
        table = {line.split()[0]: np.array(line.split()[-5:-1], dtype=float) for line in lines}
        return table, printed.out + printed.err

    return command


def posterior_errors(model, centre, covariance, order):
    """What an endless chain would find, by Gauss-Hermite quadrature about a rough Gaussian."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.array(list(product(range(order), repeat=len(centre))))
    points = centre + nodes[grid] @ np.linalg.cholesky(covariance).T
    logs = np.array([model.logpost(point) for point in points]) + (nodes[grid] ** 2).sum(axis=1) / 2
    weights = weights[grid].prod(axis=1) * np.exp(logs - logs.max())
    return np.sqrt(np.diag(np.cov(points.T, aweights=weights, bias=True)))


@pytest.mark.slow
def test_errors_are_the_posteriors_and_a_chain_starts_from_the_covmat(forecast, tmp_path):
    theory = {"survey": {"noise_t": 3, "beam": 8, "lmax": 1000}, "nodes": [50, 400]}
    data = {"spectra": ["ee", "bb", "pp"], "covariance": "lensing"}
    # The refs are off the truth, and there are no proposals.
    node = {**free(-1, 1), "ref": 0.2}
    model = info(theory, data, A_lens=free(0, 2), lnA_phi_0=node, lnA_phi_1=dict(node))
    table, printed = forecast(model)
    assert "Derivative 3 of 3" in printed
    assert "unlensed spectra do not determine A_lens" in printed
    assert table["lnA_phi_0"][0] == pytest.approx(0, abs=1e-3)
    for name in ("triangle", "spectra"):
        assert (tmp_path / f"my_{name}.png").read_bytes().startswith(b"\x89PNG")

    names = ["A_lens", "lnA_phi_0", "lnA_phi_1"]
    fixed = {"seed": 1, "measure_speeds": False, "blocking": [[1, names]], "learn_proposal": False}
    model["sampler"] = {"mcmc": {"covmat": "my.covmat", "max_samples": 50, **fixed}}
    sampler, covmat = cobaya_run(model)[1], np.loadtxt("my.covmat")
    assert len(sampler.samples()) == 50
    assert sampler.proposer.get_covariance() == pytest.approx(covmat)
    assert covmat == pytest.approx(np.linalg.inv(np.loadtxt("my_delensed.fisher")))
    # The nodes are spread wider than the answer, so that they do not presume it.
    errors = posterior_errors(sampler.model, np.array([1.0, 0, 0]), 1.3 * covmat, 7)
    assert errors == pytest.approx([table[name][2] for name in names], rel=0.03)


@pytest.mark.slow
def test_priors_and_other_likelihoods_add_and_each_case_has_its_own_variance(forecast):
    bb = {"spectra": ["bb"], "noise_t": 0.1, "beam": 0, "lmax": 100}
    model = info(
        {"efficiency": 0.7},
        bb,
        A_lens={"prior": {"dist": "norm", "loc": 1, "scale": 0.02}},
        x=free(-9, 9),
        y={**free(-9, 9), "latex": r"\nonsense{"},
        z={"derived": "lambda x, y: x + y"},
    )
    model["likelihood"]["other"] = "lambda x, y: -((x + y) ** 2 / 0.01 + (x - y) ** 2) / 2"
    table, printed = forecast(model)
    # Nearly without noise, each mode of lensing BB measures its amplitude.
    modes = 0.4 * (101**2 - 30**2)
    expected = (modes / 2 + 0.02**-2) ** -0.5
    assert table["A_lens"][1:] == pytest.approx([expected, expected, 0.02], rel=0.01)
    assert table["x"][1:] == pytest.approx(np.sqrt(1.01) / 2, rel=0.01)
    assert table["z"][1:] == pytest.approx(0.1, rel=0.01)
    assert "x and y are the most correlated, at -0.98" in printed


@pytest.mark.slow
def test_derivatives_are_taken_at_the_peak_of_a_parameter_that_the_mock_does_not_name(forecast):
    bb = {"spectra": ["bb"], "noise_t": 0.01, "beam": 0, "lmax": 40}
    model = info(
        {"efficiency": 0.5},
        bb,
        x={**free(0, 3), "ref": 1.15, "drop": True},
        A_lens={"value": "lambda x: x**3"},
    )
    table, _ = forecast(model)
    error = (0.4 * (41**2 - 30**2) / 2) ** -0.5
    assert table["x"][:3] == pytest.approx([1, error / 3, error / 3], rel=0.02)
    assert table["A_lens"][1] == pytest.approx(error, rel=0.02)


@pytest.mark.slow
def test_a_degenerate_pair_is_named_and_no_result_is_overwritten(forecast):
    model = info(None, {}, A_lens=free(0, 2), A_phi=free(0, 2))
    table, printed = forecast(model)
    assert "A_lens and A_phi are degenerate in the lensed and delensed spectra" in printed
    assert "nothing is delensed" in printed
    assert "Gaussian covariance overrates" in printed
    assert table["A_phi"][1] > 1
    assert np.linalg.eigvalsh(np.loadtxt("my.covmat"))[0] > 0
    assert "--force" in forecast(model, status=1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("text", "has no likelihood"),
        ({"likelihood": {"a": "lambda x: 0"}, "params": {"x": free(0, 1)}}, "no cobaya_delens.Fo"),
        (info({"survey": {"beam": 1}}, {}), "noise_t and beam"),
    ],
)
def test_a_file_that_is_no_forecast_is_refused(forecast, model, message):
    assert message in forecast(model, status=1)


def bias_in(printed, name):
    """The truth of a parameter, and its bias in each case, from the second table."""
    line = [line for line in printed.splitlines() if line.startswith(f"{name} ")][1]
    return [float(word) for word in line.split()[1:] if "σ" not in word]


@pytest.mark.slow
def test_the_bias_from_a_wrong_lensing_amplitude_is_the_references(forecast, data_dir):
    reference = json.loads((data_dir / "reference/surveys/bias.json").read_text())
    data = {"spectra": ["bb"], "lmax": 300, "fsky": 0.1, "noise_t": 1, "noise_p": 2, "beam": 20}
    truth = {"fiducial": {"r": 0.01}, "fiducial_A_lens": 0.33}
    model = info(None, {**data, **truth}, r={**free(0, 0.1), "proposal": 0.001}, A_lens=0.3)
    model["theory"]["camb"]["extra_args"]["lens_potential_accuracy"] = 4
    _, printed = forecast(model)
    found = bias_in(printed, "r")
    assert found == pytest.approx([0.01, *[reference["linear_bias"]] * 2, 0], rel=0.02, abs=1e-6)


@pytest.mark.slow
def test_unmodelled_power_is_a_bias_and_a_right_model_has_none(forecast, planck, tmp_path):
    data = {"spectra": ["bb"], "lmax": 200, "fsky": 0.1, "maps": "so_sat"}
    extra = {"bb": (0.1 * planck.lensed["bb"][:201]).tolist()}
    model = info({"efficiency": 0.5}, {**data, "unmodelled": extra}, A_lens=free(0, 2))
    model["theory"]["camb"]["extra_args"]["lens_potential_accuracy"] = 1
    assert bias_in(forecast(model)[1], "A_lens")[:3] == pytest.approx([1, 0.1, 0.2], rel=0.03)
    model["likelihood"][FORECAST]["unmodelled"] = {"foregrounds": 1}
    assert bias_in(forecast(model, "-f")[1], "A_lens")[1] > 0.02
    del model["likelihood"][FORECAST]["unmodelled"]
    forecast(model, "-f")
    assert "bias" not in (tmp_path / "my.txt").read_text()


@pytest.mark.slow
def test_without_noise_only_the_unlensed_errors_are_undefined(forecast, tmp_path):
    data = {"spectra": ["bb"], "noise_t": 0, "beam": 1, "lmax": 100}
    table, printed = forecast(info({"efficiency": 0.7}, data, A_lens=free(0, 2)))
    assert table["A_lens"][1:3] == pytest.approx((0.4 * (101**2 - 30**2) / 2) ** -0.5, rel=0.01)
    assert "the unlensed spectra have no variance" in printed
    assert not (tmp_path / "my_unlensed.fisher").exists()


@pytest.mark.slow
def test_patches_and_mock_bao_add_their_information(forecast, tmp_path):
    tracer = {"noise_t": 1, "beam": 9, "estimator": "none", "rho": [0.7] * 2000}
    model = info(None, {"spectra": ["bb"], "lmax": 100}, H0={**free(60, 80), "proposal": 0.3})
    model["likelihood"]["$b_{"] = {
        "class": FORECAST,
        "spectra": ["bb"],
        "lmax": 100,
        "survey": tracer,
    }
    without, printed = forecast(model)
    assert "taken as separate patches" in printed
    assert (tmp_path / "my_tracers.png").exists()
    model["likelihood"]["cobaya_delens.MockBAO"] = {"survey": [{"z": 0.001, "DH": 0.01}]}
    found = forecast(model, "-f")[0]["H0"]
    assert found[1:] ** -2.0 == pytest.approx(without["H0"][1:] ** -2.0 + 0.6732**-2, rel=0.02)
