import logging
import os
from pathlib import Path

import numpy as np
import pytest
from camb_memory import remembered_camb_runs
from cobaya.run import run_script
from support import ALL_ANGLES, CAMB_ORDER, ROOT, run

from cobaya_delens.base.spectra import Sky
from cobaya_delens.models.cosmology import camb_sky


def pytest_configure(config):
    # The workers inherit this. With more threads than cores, OpenMP and BLAS spin on each other.
    if config.getoption("numprocesses"):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def _private_folders(tmp_path_factory):
    """No test reads or writes the user's cache or Cobaya settings."""
    own = tmp_path_factory.getbasetemp()
    # The workers of one run share a cache, as the processes of a chain do.
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COBAYA_DELENS_CACHE", str(shared / "cache"))
        patch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.mktemp("config")))
        patch.setenv("COBAYA_PACKAGES_PATH", str(tmp_path_factory.mktemp("packages")))
        patch.setenv("COBAYA_NOMPI", "1")
        yield


@pytest.fixture(scope="session", autouse=True)
def _camb_runs():
    with remembered_camb_runs():
        yield


@pytest.fixture
def cobaya_run_here(tmp_path, monkeypatch, caplog):
    """The command cobaya-run in tmp_path, which returns its log.

    It runs in this process, since each new one spends ten seconds on compiling Cobaya's sampler.
    """

    def command(*arguments):
        monkeypatch.chdir(tmp_path)
        with caplog.at_level(logging.INFO):
            run_script([str(word) for word in arguments])
        return caplog.text

    return command


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("COBAYA_DELENS_TEST_DATA")
    if not folder:
        pytest.skip("set COBAYA_DELENS_TEST_DATA to the folder of published spectra")
    assert Path(folder).is_dir(), f"COBAYA_DELENS_TEST_DATA={folder} is not a folder"
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def planck():
    """CAMB at Planck's best fit, lensed on all angles."""
    return camb_sky("planck2018", 2700, ALL_ANGLES)


@pytest.fixture(scope="session")
def small(planck):
    """Unlensed spectra and pp cut at 600, for quick tests."""
    return {name: values[:601] for name, values in planck.unlensed.items()}


@pytest.fixture(scope="session")
def reference_sky(data_dir):
    """The spectra, to l=9000, from which reference/act_spt_chi2.json was made."""
    ell, *columns = np.loadtxt(data_dir / "reference/camb_planck2018_Dl.txt").T
    raw = [np.r_[0, 0, 2 * np.pi * column / (ell * (ell + 1))] for column in columns]
    unlensed = dict(zip(("tt", "ee", "te"), raw[4:7], strict=True))
    pp = raw[7] / np.r_[1, 1, ell * (ell + 1)]
    return Sky(dict(zip(CAMB_ORDER, raw[:4], strict=True)), {**unlensed, "bb": 0 * pp, "pp": pp})


@pytest.fixture(scope="session")
def lensing_files(data_dir):
    """Planck's lensing bandpowers and their covariance."""
    return [next((data_dir / "lensing").glob(f"*_{end}.dat")) for end in ("bandpowers", "cov")]


@pytest.fixture(scope="session")
def planck_intrinsic(data_dir, lensing_files, tmp_path_factory):
    """The .npz that yamls/planck_measured_potential.yaml needs, made by the command it quotes."""
    lines = (ROOT / "yamls/planck_measured_potential.yaml").read_text().splitlines()
    words = next(line for line in lines if "cobaya-delens delens" in line).split()[1:]
    files = {"PLIK": data_dir / "cobaya_packages", "PP": lensing_files[0], "COV": lensing_files[1]}
    folder = tmp_path_factory.mktemp("planck")
    run(*(files.get(word, word) for word in words), cwd=folder)
    return folder / "planck_intrinsic.npz"
