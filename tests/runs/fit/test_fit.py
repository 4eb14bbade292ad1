"""`fit` on a code that takes no time, against the posterior summed over a grid."""

import os
import shutil
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from cobaya import get_model, load_samples
from cobaya.log import LoggedError
from cobaya.run import run as cobaya_run
from cobaya.yaml import yaml_dump, yaml_load_file
from getdist import loadMCSamples
from support import ROOT, asks, free, run
from toy_codes import TRUE, exact_posterior, runs_in, toy_input

from cobaya_delens import InputError, fit, plot_fit
from cobaya_delens.cli import main

pytestmark = pytest.mark.slow


def assert_is_exact(means, errors, expected):
    for name, (mean, error) in expected.items():
        assert means[name] == pytest.approx(mean, abs=0.2 * error)
        assert errors[name] == pytest.approx(error, rel=0.1)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    return folder, fit(toy_input(folder, record=str(folder / "record")))


def test_the_chain_is_the_exact_posterior(fitted):
    folder, result = fitted
    assert_is_exact(result.means, result.errors, exact_posterior())
    assert [result.best[name] for name in TRUE] == pytest.approx(list(TRUE.values()), abs=1e-3)
    assert result.chi2 == {"toy_codes.Clocks": pytest.approx(0, abs=0.01)}
    assert result.check.scatter < 0.02
    assert result.runs == len(runs_in(folder / "record")) < 70
    assert result.cautions == ()
    assert repr(result).startswith("<FitResult: h = 0.")


def test_getdist_and_cobaya_read_what_is_written(fitted):
    folder, result = fitted
    samples = loadMCSamples(str(folder / "toy"), settings={"ignore_rows": 0.1})
    for name in ("h", "om", "gain", "omh2"):
        assert samples.mean(name) == pytest.approx(result.means[name], rel=1e-4)
        assert samples.std(name) == pytest.approx(result.errors[name], rel=3e-3)
    misses = samples["omh2"] - samples["om"] * samples["h"] ** 2
    assert misses.std() < 0.02 * result.errors["omh2"]
    assert len(load_samples(str(folder / "toy"), combined=True)) > len(result.samples)
    assert (folder / "toy.covmat").read_text().startswith("# h om gain\n")
    np.testing.assert_allclose(np.loadtxt(folder / "toy.covmat"), result.covariance)
    np.testing.assert_allclose(result.covariance, samples.cov(result.names), rtol=0.01)
    assert (folder / "toy.fit.txt").read_text(encoding="utf-8") == result.report()
    assert f"a scatter of {result.check.scatter:.3f} rms" in result.report()
    assert all(path.is_file() for path in result.files)
    assert folder / "toy_triangle.png" in result.files


def test_the_triangle_shows_the_parameters_that_are_named(fitted):
    _, result = fitted
    axes = plot_fit(result, ["om", "omh2"]).axes
    assert len(axes) == 3
    assert np.mean(axes[0].get_xlim()) == pytest.approx(result.means["om"])
    with pytest.raises(InputError, match="omh2"):
        plot_fit(result, ["sigma8"])


def test_the_stored_input_runs_with_other_data_and_under_minimize_and_post(fitted, tmp_path):
    folder, result = fitted
    info = yaml_load_file(str(folder / "toy.surrogate.yaml"))
    ladder = {"ladder": "lambda h: -((h - 0.72) / 0.02) ** 2 / 2"}
    info["likelihood"].update(ladder)
    weights = np.array([result.errors["h"], 0.02]) ** -2
    expected = weights @ [0.7, 0.72] / weights.sum()
    minimizer = cobaya_run({**info, "output": str(tmp_path / "best")}, minimize=True)[1]
    assert minimizer.products()["minimum"]["h"] == pytest.approx(expected, abs=1e-3)
    for path in result.files:
        shutil.copy(path, tmp_path)
    far = {"far": asks(Hubble={"z": [0.7]})}
    post = {"suffix": "ladder", "add": {"likelihood": {**ladder, **far}}}
    reweighted = cobaya_run({"output": str(tmp_path / "toy"), "post": post})[1]
    assert reweighted.samples(combined=True).mean()[0] == pytest.approx(expected, abs=2e-3)


def test_output_is_kept_unless_forced(fitted, tmp_path):
    folder, result = fitted
    before = {path: path.read_bytes() for path in result.files}
    for options in ({}, {"resume": True}, {"chain": False}):
        with pytest.raises(InputError, match=r"exists\. .*--force"):
            fit(toy_input(folder, record=str(folder / "record")), **options)
    assert {path: path.read_bytes() for path in result.files} == before
    for path in result.files:
        shutil.copy(path, tmp_path)
    # Even --force loses nothing to an input that cannot be used.
    with pytest.raises(InputError, match="fails at the start"):
        fit(toy_input(tmp_path, {"om": {**free(0, 1), "ref": 0.85}}), force=True)
    assert (tmp_path / "toy.1.txt").exists()
    (other := tmp_path / "toy_other.1.txt").touch()
    fit(toy_input(tmp_path), force=True, chain=False)
    assert other.exists()
    assert not (tmp_path / "toy.1.txt").exists()


def test_no_chain_gives_gaussian_errors_and_can_go_on(tmp_path, capsys):
    path, record = tmp_path / "toy.yaml", tmp_path / "record"
    path.write_text(yaml_dump(toy_input(tmp_path, record=str(record))))
    assert main(["fit", str(path), "--no-chain"]) == 0
    output = capsys.readouterr()
    assert "Best fit, round 2" in output.err
    assert "Caution" not in output.out
    rows = {line.split()[0]: line.split()[1:] for line in output.out.splitlines() if line}
    best = {**TRUE, "gain": 1, "omh2": 0.147}
    for name, (_, error) in exact_posterior().items():
        assert float(rows[name][0]) == pytest.approx(best[name], abs=0.05 * error)
        assert float(rows[name][1]) == pytest.approx(error, rel=0.03)
    assert not list(tmp_path.glob("toy.[1s]*"))
    assert main(["fit", str(path)]) == 1
    assert "--resume" in capsys.readouterr().err
    assert main(["fit", str(path), "--resume", "--tolerance", "0.1"]) == 0
    assert "(tolerance 0.1)" in capsys.readouterr().out
    assert (tmp_path / "toy.1.txt").exists()
    assert len({*runs_in(record)}) == len(runs_in(record))


def test_a_posterior_against_the_end_of_its_prior(tmp_path):
    info = toy_input(tmp_path, {"om": {**free(0.32, 0.9), "ref": 0.45}})
    info["sampler"]["mcmc"]["Rminus1_stop"] = 0.001  # the error depends on a long, thin tail
    result = fit(info)
    assert_is_exact(result.means, result.errors, exact_posterior(lowest_om=0.32))
    assert result.best["om"] == pytest.approx(0.32)


def test_the_code_may_take_functions_of_the_sampled_parameters(tmp_path):
    params = {
        "H0": {**free(30, 120), "ref": 62, "drop": True},
        "h": "lambda H0: H0 / 100",
        "w": "lambda H0, om: H0 * om",
    }
    result = fit(toy_input(tmp_path, params))
    assert_is_exact(result.means, result.errors, exact_posterior())


def test_points_at_which_the_code_fails_are_replaced(tmp_path):
    result = fit(toy_input(tmp_path, failures=0.1))
    assert_is_exact(result.means, result.errors, exact_posterior())
    assert "the real model rejected" in result.cautions[0]


def test_a_derived_parameter_that_the_polynomial_misses_is_named(tmp_path):
    result = fit(toy_input(tmp_path, {"jitter": None}))
    assert len(result.cautions) == 1
    assert result.cautions[0].startswith("the surrogate's jitter is")


def test_runs_are_not_resumed_with_other_data(tmp_path, monkeypatch):
    fit(toy_input(tmp_path), chain=False)
    monkeypatch.setitem(TRUE, "h", 0.71)
    with pytest.raises(InputError, match="or its data have changed"):
        fit(toy_input(tmp_path), resume=True)


def test_a_code_that_no_polynomial_fits_gives_no_chain(tmp_path, capsys):
    (path := tmp_path / "toy.yaml").write_text(yaml_dump(toy_input(tmp_path, ripple=0.01)))
    assert main(["fit", str(path), "--quiet"]) == 1
    output = capsys.readouterr()
    assert output.err.startswith("cobaya-delens fit: error: The check failed, so there is no chain")
    assert not output.out
    assert sorted(each.name for each in tmp_path.iterdir()) == ["toy.runs", "toy.yaml"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": {"w": {**free(-2, 0), "ref": -1}}}, "Nothing constrains w"),
        ({"params": {**TRUE, "gain": 1}}, "no free parameter"),
        ({"params": {"om": {**free(0, 1), "ref": 0.85}}}, "fails at the start.*'om': 0.85"),
        ({"likelihood": {"stars": asks(age=None)}}, "stars needs age, which a surrogate does not"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(change, message, tmp_path):
    info = toy_input(tmp_path / "new", record=str(tmp_path / "record"))
    for block, entries in change.items():
        info[block].update(entries)
    with pytest.raises(InputError, match=message):
        fit(info)
    assert not list(tmp_path.glob("new/*"))
    assert (tmp_path / "record").exists() == ("w" in message[-1] or "start" in message)


def in_a_shell(folder, *before, **options):
    info = toy_input(folder, record=str(folder / "record"))
    (folder / "toy.yaml").write_text(yaml_dump(info))
    command = *before, "cobaya-delens", "fit", folder / "toy.yaml"
    return run(*command, PYTHONPATH=f"{ROOT}{os.pathsep}{ROOT / 'tests'}", **options)


def test_a_killed_fit_loses_one_run(tmp_path, fitted):
    # It is killed as it checks the long chain.
    last = fitted[1].runs - 5
    assert in_a_shell(tmp_path, check=False, TOY_DIES_AT=str(last)).returncode == -9
    assert not list(tmp_path.glob("toy*.txt"))
    with pytest.raises(InputError, match="holds a fit of another input"):
        fit(toy_input(tmp_path, ripple=1e-6))
    result = fit(tmp_path / "toy.yaml")
    assert len(runs_in(tmp_path / "record")) == result.runs + 1
    assert result.means == pytest.approx(fitted[1].means, rel=1e-5)


def test_mpi_processes_share_the_runs_and_the_chains(tmp_path, monkeypatch):
    mpirun = shutil.which("mpirun", path=f"{sys.prefix}/bin") or shutil.which("mpirun")
    if not (mpirun and find_spec("mpi4py")):
        pytest.skip("pip install mpi4py mpich")
    monkeypatch.delenv("COBAYA_NOMPI")
    printed = in_a_shell(tmp_path, mpirun, "-n", "2").stdout
    processes, *point = np.loadtxt(tmp_path / "record").T
    counts = np.unique(processes, return_counts=True)[1]
    assert len(counts) == 2
    assert counts.min() > 0.35 * counts.sum()
    assert len({*zip(*point, strict=True)}) == counts.sum()
    assert printed.count(f"The theory code ran {counts.sum()} times") == 1
    samples = loadMCSamples(str(tmp_path / "toy"))
    assert len(samples.getSeparateChains()) == 2
    expected = exact_posterior()
    means, errors = ({n: get(n) for n in expected} for get in (samples.mean, samples.std))
    assert_is_exact(means, errors, expected)


def evaluate(info):
    model, point = get_model(info), {"h": 0.7, "om": 0.3, "gain": 1, "w": -0.8}
    return model.logpost([point[name] for name in model.parameterization.sampled_params()])


def test_the_surrogate_serves_nothing_that_it_was_not_made_for(fitted, caplog):
    folder, _ = fitted
    info = yaml_load_file(str(folder / "toy.surrogate.yaml"))
    del info["sampler"], info["output"]
    model = get_model(info)
    assert np.isfinite(model.logpost([0.71, 0.29, 1]))
    assert model.logpost([0.5, 0.6, 1]) == -np.inf
    assert "times as far from the centre of the runs" in caplog.text
    for block, entries, message in (
        ("params", {"w": -0.9}, "w is -0.9, and the runs of .* held it at -1"),
        ("params", {"w": free(-2, 0)}, "held it at -1"),
        ("params", {"w": {"value": -1, "drop": True}}, "held w at -1.0. Say so"),
        ("likelihood", {"far": asks(Hubble={"z": [3]})}, "asked for at z=3"),
        ("likelihood", {"cmb": asks(Cl={"tt": 30})}, "Requirement Cl of cmb is not provided"),
    ):
        with pytest.raises(LoggedError, match=message):
            evaluate({**info, block: {**info[block], **entries}})
