"""A_phi, nodes and a fixed base, against CAMB's own lensing and Planck's lensing likelihood."""

import numpy as np
import pytest
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from scipy.interpolate import make_interp_spline
from support import (
    CAMB_ORDER,
    IS_CAMB_1,
    PARTIAL,
    asks,
    camb_model,
    chi2,
    count_calls,
    error,
    fed,
    free,
    named,
)

NODES = [7, 44, 125, 600, 1600]
LOGS = [0.2, -0.1, 0.15, -0.3, 0.25]
AT_NODES = {f"lnA_phi_{index}": value for index, value in enumerate(LOGS)}


class Listener(Likelihood):
    wants = {"pp": 400}  # noqa: RUF012

    def get_requirements(self):
        return {"Cl": self.wants}

    def logp(self, **_):
        self.received = self.provider.get_Cl(ell_factor=True)
        return 0.0


def shape(length):
    spline = make_interp_spline(np.log(NODES), LOGS, bc_type="natural")
    return np.exp(spline(np.log(np.clip(np.arange(length), NODES[0], NODES[-1]))))


@pytest.mark.slow
def test_all_parameters_combine_as_in_cambs_lensing_and_are_fast(monkeypatch):
    wide = {name: free(-1, 2) for name in AT_NODES} | {"A_phi": free(0, 2), "A_lens": free(0, 2)}
    likelihoods = {
        "user": asks(partially_lensed_Cl=dict.fromkeys(CAMB_ORDER, 2500), CAMBdata=None),
        "lensing": fed(Listener),
    }
    model = camb_model({PARTIAL: {"nodes": NODES, "efficiency": 0.25}}, likelihoods, wide)
    model.loglikes(dict.fromkeys(wide, 0.5))
    calls = count_calls(monkeypatch, model.theory["camb"])
    point = model.logposterior({**AT_NODES, "A_phi": 1.1, "A_lens": 1.2}, as_dict=True)
    assert not calls

    results = model.provider.get_CAMBdata()
    own = results.get_lens_potential_cls(results.Params.max_l)[:, 0]
    sky = 1.1 * shape(len(own)) * own
    expected = named(results.get_lensed_cls_with_spectrum(1.2 * 0.75 * sky, raw_cl=True))
    found = model.provider.get_partially_lensed_Cl()
    assert max(error(found, expected, name, lmax=2500) for name in ("tt", "ee", "te")) < 2e-4
    assert error(found, expected, "bb", 30, 1500) < 3e-3
    received = model.likelihood["lensing"].received["pp"]
    np.testing.assert_allclose(received, sky[: len(received)], rtol=1e-9)
    np.testing.assert_allclose([point["derived"][f"pp_{i}"] for i in range(5)], sky[NODES])


@pytest.mark.slow
def test_planck_lensing_gives_the_chi2_of_cambs_alens(data_dir):
    model = camb_model(
        {PARTIAL: None},
        {"lensing": fed("planck_2018_lensing.native")},
        {"A_phi": free(0, 2), "A_planck": 1},
        packages_path=str(data_dir / "cobaya_packages"),
    )
    for amplitude, expected in {0.9: 19.83, 1: 8.91, 1.1: 23.81}.items():
        # The expected values are CAMB 2's, and CAMB 1's own potential moves them by 0.1.
        assert chi2(model, {"A_phi": amplitude})[0] == pytest.approx(
            expected, abs=0.2 if IS_CAMB_1 else 0.1
        )


def test_cross_spectra_scale_as_with_cambs_alens():
    wants = {"wants": {"pp": 300, "pt": 300}}
    ours = camb_model({PARTIAL: None}, {"l": fed(Listener, **wants)}, {"A_phi": 1.44}, 0)
    cambs = camb_model({}, {"l": {"external": Listener, "wants": {"pt": 450}}}, {"Alens": 1.44}, 0)
    for model in (ours, cambs):
        model.loglikes({})
    for name in ("pp", "pt"):
        found, expected = (model.likelihood["l"].received[name][2:60] for model in (ours, cambs))
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fiducial", "file"])
def test_a_fixed_base_does_not_follow_the_cosmology(kind, tmp_path):
    reference = camb_model({PARTIAL: None}, {"l": fed(Listener)}, accuracy=0)
    reference.loglikes({})
    base = reference.provider.get_Cl(ell_factor=True)["pp"]
    np.savetxt(tmp_path / "pp.txt", np.c_[np.arange(len(base)), base][2:], header="L PP")
    options = {"potential": kind if kind == "fiducial" else str(tmp_path / "pp.txt")}
    options["potential_convention"] = "deflection_dl"
    likelihood = fed(Listener, wants={"pp": 400, "tt": 400})
    model = camb_model({PARTIAL: options}, {"l": likelihood}, {"As": 4e-9, "A_phi": 0.5}, 0)
    model.loglikes({})
    received, results = model.likelihood["l"].received, model.provider.get_CAMBdata()
    np.testing.assert_allclose(received["pp"], 0.5 * base, rtol=1e-6)
    table = results.get_partially_lensed_cls(0.5 * 2.1005 / 4)
    assert error(received, named(table), "tt", lmax=400) < 1e-4


@pytest.mark.slow
def test_nodes_alone_give_the_potential_at_any_multipole():
    params = {"lnA_phi_0": 0, "lnA_phi_1": np.log(2)}
    model = camb_model({PARTIAL: {"nodes": [40, 1200]}}, {"one": None}, params)
    derived = model.logposterior({}, as_dict=True)["derived"]
    expected = model.provider.get_Cl(ell_factor=True)["pp"][[40, 1200]]
    np.testing.assert_allclose([derived["pp_0"], derived["pp_1"]], expected * [1, 2])


@pytest.mark.parametrize(
    ("params", "is_warned"), [({"A_phi": free(0, 2)}, True), ({"A_lens": 0.5, "A_phi": 1}, False)]
)
def test_a_likelihood_that_takes_the_codes_potential_is_pointed_out(params, is_warned, caplog):
    camb_model({PARTIAL: None}, {"inside": fed(Listener), "outside": Listener}, params, 0)
    assert ("outside takes pp from the theory code" in caplog.text) == is_warned
    assert "inside takes" not in caplog.text


@pytest.mark.parametrize(
    ("options", "params", "message"),
    [
        ({"nodes": [100, 10]}, {}, "nodes must be multipoles that rise"),
        ({"nodes": [0, 10]}, {}, "nodes must be multipoles that rise"),
        ({"nodes": 5}, {}, "nodes must be a one-dimensional"),
        ({"nodes": [10, 100]}, {"lnA_phi_0": 0}, "There are 2 nodes"),
        ({"nodes": [10]}, {"lnA_phi_0": 0, "lnA_phi_1": 0}, "There are 1 nodes"),
        ({}, {"lnA_phi_0": 0}, "There are 0 nodes"),
        ({"potential": "planck"}, {}, "'planck' is no file"),
        ({}, {"A_phi": -1}, "A_phi must be"),
    ],
)
def test_bad_options_stop_the_run_at_start_up(options, params, message):
    with pytest.raises(LoggedError, match=message):
        camb_model({PARTIAL: options}, {"l": fed(Listener)}, params, 0)
