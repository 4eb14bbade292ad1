"""The potential's posterior, from a chain whose samples are known."""

import numpy as np
import pytest
from cobaya import run
from cobaya.yaml import yaml_dump_file, yaml_load_file
from scipy.interpolate import CubicSpline

from cobaya_delens.base.units import potential_factor
from cobaya_delens.cli import main
from cobaya_delens.runs.potential_chain import read_potential_posterior

NODES, SCATTER = [10, 100, 1000], 0.2


def write_chain(prefix, planck, nodes=NODES):
    """Log-normal amplitudes about Planck's potential, after a burn-in that is far from it."""
    centre = planck.unlensed["pp"][NODES] * potential_factor(NODES, "deflection_dl")
    logs = SCATTER * np.random.default_rng(0).standard_normal((4000, len(NODES)))
    logs[:1000] += 2
    params = {f"lnA_phi_{i}": {"prior": {"min": -5, "max": 5}} for i in range(len(NODES))}
    params.update({f"pp_{i}": {"derived": True} for i in range(len(NODES))})
    info = {
        "theory": {"cobaya_delens.PartialLensing": {"nodes": nodes}},
        "likelihood": {"one": {}},
        "params": params,
        "sampler": {"mcmc": {}},
    }
    yaml_dump_file(f"{prefix}.updated.yaml", info)
    zero = np.zeros((len(logs), 1))
    table = np.hstack([zero + 1, zero + 3, logs, centre * np.exp(logs), *[zero + 2] * 4])
    header = [
        "weight",
        "minuslogpost",
        *params,
        "minuslogprior",
        "minuslogprior__0",
        "chi2",
        "chi2__one",
    ]
    np.savetxt(f"{prefix}.1.txt", table, header=" ".join(header))
    return logs[1200:]


def test_the_band_is_that_of_the_samples_at_and_between_the_nodes(planck, tmp_path):
    logs = write_chain(tmp_path / "free", planck)
    found = read_potential_posterior(str(tmp_path / "free"), 0.3)
    ell = np.arange(len(planck.unlensed["pp"]))
    base = np.interp(found.ell, ell, planck.unlensed["pp"] * potential_factor(ell, "deflection_dl"))
    curves = base * np.exp(CubicSpline(np.log(NODES), logs, 1, "natural")(np.log(found.ell)))
    expected = np.percentile(curves, [2.5, 16, 50, 84, 97.5], axis=0)
    # Between the nodes, the standard shape stands in for Planck's.
    np.testing.assert_allclose(found.quantiles, expected, rtol=0.04)
    np.testing.assert_allclose(found.at_nodes[:, [0, -1]], expected[:, [0, -1]], rtol=2e-3)


@pytest.mark.slow
def test_chains_are_drawn_over_measured_bandpowers(planck, lensing_files, tmp_path):
    write_chain(prefix := tmp_path / "cost $1 $2", planck)
    words = [prefix, "-o", tmp_path / "band.svg", "--potential-bandpowers", *lensing_files]
    assert main(["plot", *map(str, words)]) == 0
    assert "cost $1 $2" in (tmp_path / "band.svg").read_text()


def test_a_chain_without_nodes_is_refused_with_the_remedy(planck, tmp_path, capsys):
    write_chain(tmp_path / "plain", planck, nodes=None)
    assert main(["plot", str(tmp_path / "plain"), "-o", str(tmp_path / "band")]) != 0
    assert "option nodes" in capsys.readouterr().err


def test_a_tempered_chain_gives_the_posterior_and_not_a_wider_one(tmp_path):
    prefix = str(tmp_path / "hot")
    options = {"temperature": 4, "max_samples": 1000, "seed": 1, "learn_proposal": False}
    info = {
        "likelihood": {"gaussian_pp": "lambda pp_0: -0.5 * (pp_0 - 10) ** 2"},
        "params": {"pp_0": {"prior": {"min": 0, "max": 20}, "ref": 10, "proposal": 2}},
        "sampler": {"mcmc": {**options, "Rminus1_stop": 0, "measure_speeds": False}},
    }
    run({**info, "output": prefix})
    stored = yaml_load_file(f"{prefix}.updated.yaml")
    stored["theory"] = {"cobaya_delens.PartialLensing": {"nodes": [100]}}
    yaml_dump_file(f"{prefix}.updated.yaml", stored, error_if_exists=False)
    _, low, _, high, _ = read_potential_posterior(prefix, 0.1).at_nodes[:, 0]
    assert (low, high) == pytest.approx((9, 11), abs=0.25)
