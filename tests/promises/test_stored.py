"""What earlier releases wrote still works. Never remake the files in tests/stored."""

import logging
import re
import runpy
import shutil
import sys
import warnings

import camb
import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.output import get_output
from cobaya.sampler import get_sampler
from packaging.version import Version
from support import STORED, asks, camb_model

from cobaya_delens import InputError, load_combined, load_delensed
from cobaya_delens.files.cache import DiskCache
from cobaya_delens.files.reading.bandpowers import read_bandpowers
from cobaya_delens.models.surrogate import load_surrogate

#: Each stored chain, and the commit that ran it.
CHAINS = {"mock": "276f208", "wmap9": "276f208", "survey": "297ab26", "patches": "2154903"}


@pytest.fixture
def half_run(request, tmp_path):
    """Lay out a stored chain, stopped after 6 samples, and its input set to go on to 8."""

    def lay_out(name):
        shutil.copytree(STORED / f"chains_{CHAINS[name]}", tmp_path / "chain")
        if name == "wmap9":
            data = request.getfixturevalue("data_dir") / "wmap/wmap_tt_spectrum_9yr_v5.txt"
            (tmp_path / data.name).symlink_to(data)
        # Cobaya itself refuses a chain that a newer Cobaya or CAMB wrote.
        if Version(camb.__version__) < Version("2.0.5") or Version(cobaya.__version__) < Version(
            "3.6.2"
        ):
            pytest.skip("the stored chains need CAMB 2.0.5 and Cobaya 3.6.2 or later")
        text = (tmp_path / f"chain/{name}.yaml").read_text()
        return text.replace("max_samples: 6", "max_samples: 8")

    return lay_out


@pytest.fixture
def resume(tmp_path, cobaya_run_here):
    def with_input(text):
        (tmp_path / "run.yaml").write_text(text)
        return cobaya_run_here("-r", "run.yaml")

    return with_input


@pytest.mark.slow
@pytest.mark.parametrize("name", CHAINS)
def test_a_released_chain_resumes_on_the_same_posterior(name, half_run, resume, tmp_path):
    text = half_run(name)
    before = np.loadtxt(tmp_path / f"chain/{name}.1.txt")
    printed = resume(text)
    # That chain's delensing left out the remapping of the noise, which was a wrong result.
    assert ("leave out the earlier samples" in printed) == (name == "survey")
    after = np.loadtxt(tmp_path / f"chain/{name}.1.txt")
    assert len(after) == 8
    np.testing.assert_array_equal(after[:6], before)

    info = cobaya.yaml.yaml_load(text)
    model = cobaya.get_model({key: info[key] for key in ("theory", "likelihood", "params")})
    count = len(model.parameterization.sampled_params())
    for row in before[[0, -1]]:
        assert -model.logpost(row[2 : 2 + count]) == pytest.approx(row[1], abs=5e-3)


@pytest.mark.slow
def test_a_released_chain_does_not_resume_with_other_physics(half_run, resume):
    text = re.sub("efficiency: 0.3", "efficiency: 0.3, sky: flat", half_run("mock"))
    with pytest.raises(LoggedError, match="not compatible"):
        resume(text)


@pytest.mark.slow
def test_a_released_cache_opens_and_gives_todays_numbers(tmp_path, caplog):
    shutil.copytree(STORED / "cache_1", tmp_path / "cache")
    found = []
    for cache in ({"cache_dir": str(tmp_path / "cache")}, {"cache": False}):
        theory = {"cobaya_delens.Delens": {"potential": str(STORED / "format_1.npz"), **cache}}
        user = asks(delensed_Cl={"tt": 60, "ee": 60}, lensing_kernel=None)
        with caplog.at_level(logging.INFO, "cobaya_delens"):
            model = camb_model(theory, {"user": user}, accuracy=0)
            model.loglike({})
            kernel = model.provider.get_lensing_kernel()
            found.append((model.provider.get_delensed_Cl()["tt"], kernel.matrix("tt")))
            assert kernel.log_determinant("tt") == pytest.approx(-0.0174417942, rel=1e-6)
    descriptions = [entry.description() for entry in DiskCache(tmp_path / "cache").entries()]
    assert len(descriptions) == 5
    assert all(descriptions)
    assert "Building" not in caplog.text
    assert "cannot be read" not in caplog.text
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=1e-7)
    np.testing.assert_allclose(found[0][1], found[1][1], atol=1e-8)


@pytest.mark.parametrize(
    "entry", DiskCache(STORED / "cache_1").entries(), ids=lambda e: e.path.stem
)
def test_a_released_cache_entry_is_read_only_by_its_own_methods(entry, tmp_path, monkeypatch):
    shutil.copy(entry.path, tmp_path)
    cache = DiskCache(tmp_path)
    description = entry.description()
    assert cache.fetch(description, lambda: {"new": np.ones(1)}).keys() == {"new"}
    monkeypatch.setattr("cobaya_delens.files.cache.METHOD_REVISION", description["method"])
    found = cache.fetch(description, lambda: pytest.fail("it was built again"))
    stored = dict(np.load(entry.path))
    del stored["description"], stored["names"]
    np.testing.assert_equal(found, stored)


def test_a_released_npz_opens_whole():
    result, raw = load_delensed(STORED / "format_1.npz"), np.load(STORED / "format_1.npz")
    assert list(result.bands.windows) == ["tt", "ee", "bb"]
    for name in ("ell", "values", "covariance"):
        np.testing.assert_array_equal(getattr(result.bands, name), raw[name])
    for name in ("lensed_values", "lensed_errors", "tail_shift", "potential_errors", "pp"):
        np.testing.assert_array_equal(getattr(result, name), raw[name])
    assert result.chi2(result.tail) == pytest.approx(result.settings["chi2"], abs=1e-3)


@pytest.mark.slow
def test_a_stored_sacc_result_opens_whole():
    pytest.importorskip("sacc", "2", reason="only sacc 2 reads what sacc 2 wrote")
    data, result = (
        read_bandpowers(STORED / "format_1.sacc.fits"),
        load_delensed(STORED / "format_1.npz"),
    )
    assert data.is_delensed
    np.testing.assert_allclose(data.values, result.bands.values)
    np.testing.assert_allclose(data.covariance, result.bands.covariance)
    np.testing.assert_allclose(data.bin(result.tail), result.bands.bin(result.tail))


@pytest.mark.parametrize("suffix", [".npz", ".txt", ".sacc.fits"])
def test_a_released_result_with_patches_opens_whole(suffix):
    raw = np.load(STORED / "format_2.npz")
    path = STORED / f"format_2{suffix}"
    if suffix == ".txt":
        columns = ("ell", "lensed_values", "lensed_errors", "values")
        np.testing.assert_allclose(np.loadtxt(path).T[:4], [raw[n] for n in columns], rtol=1e-5)
        with pytest.raises(InputError, match="delensed"):
            read_bandpowers(path)
        return
    if suffix == ".npz":
        bands = load_delensed(path).bands
    else:
        pytest.importorskip("sacc", "2", reason="only sacc 2 reads what sacc 2 wrote")
        bands = read_bandpowers(path)
    assert bands.patches.tolist() == (["deep µ"] * 3 + ["wide"] * 4) * 2
    np.testing.assert_allclose(bands.values, raw["values"])
    np.testing.assert_allclose(bands.covariance, raw["covariance"])
    # The data were the tail's own lensed bands.
    tail = {name: raw[f"tail_{name}"] for name in ("tt", "ee")}
    np.testing.assert_allclose(bands.bin(tail), bands.values, rtol=1e-4)


def test_a_combined_result_of_format_1_opens_whole():
    result = load_combined(STORED / "combined_1.npz")
    assert result.bands.values[:2] == pytest.approx([2208.15110165, 5098.18831626])
    assert result.bands.errors[:2] == pytest.approx([38.89241599, 59.67457901])
    assert result.parameters["lnA(500)"] == pytest.approx((-0.1087, 0.2818), abs=1e-4)
    brighter = {name: 1.01 * result.fiducial[name] for name in ("tt", "ee")}
    assert result.chi2(brighter) == pytest.approx(19.2185, abs=1e-3)


def start_as_module(path):
    sys.argv = ["cobaya-run", "-r", "--test", path]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # that cobaya.run is imported already
        runpy.run_module("cobaya.run", run_name="__main__")


def start_by_hand(path):
    info = cobaya.yaml.yaml_load_file(path)
    model = cobaya.get_model({key: info[key] for key in ("theory", "likelihood", "params")})
    get_sampler(info["sampler"], model, get_output(info["output"], resume=True))


@pytest.mark.slow
@pytest.mark.parametrize("start", [start_as_module, start_by_hand])
def test_a_correction_is_warned_of_however_cobaya_is_started(
    start, half_run, tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [])
    (tmp_path / "run.yaml").write_text(half_run("survey"))
    start("run.yaml")
    assert "leave out the earlier samples" in caplog.text


@pytest.mark.parametrize(("version", "bend"), [(1, 0), (2, 0.1)])
def test_a_stored_surrogate_gives_the_function_that_it_was_fitted_to(version, bend):
    stored = load_surrogate(STORED / f"surrogate_{version}.npz")
    a, b = 0.3, -0.6
    outputs = stored.outputs({"a": a, "b": b})
    assert outputs["derived/rdrag"] == pytest.approx(147 * np.exp(0.1 * a * b + bend * b**4))
    assert outputs["Cl/te"] == pytest.approx([a - b**2, 2 * a])
    assert (stored.code.fixed, stored.radius) == ({"c": 1.5}, 4)
