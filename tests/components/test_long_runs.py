"""Chains under MPI, and chains that are killed."""

import shutil
import subprocess
import time

import pytest
from cobaya.yaml import yaml_dump, yaml_load_file
from support import ROOT, command_environment, run

pytestmark = pytest.mark.slow


def write_chain(folder, max_samples, **delens):
    info = yaml_load_file(str(ROOT / "yamls/quickstart.yaml"))
    del info["force"]
    info["theory"]["cobaya_delens.Delens"].update(delens)
    info["likelihood"]["cobaya_delens.Intrinsic"]["lmax"] = 400
    info["sampler"]["mcmc"].update(max_samples=max_samples, output_every=5, Rminus1_stop=0)
    (folder / "chain.yaml").write_text(yaml_dump(info))


def rows(path):
    return path.read_text().splitlines()[1:] if path.exists() else []


def test_two_mpi_ranks_compute_the_fiducial_spectra_once(tmp_path):
    pytest.importorskip("mpi4py", reason="pip install mpi4py mpich")
    if not shutil.which("mpirun", path=command_environment()["PATH"]):
        pytest.skip("no mpirun; pip install mpich")
    write_chain(tmp_path, 30, cache_dir="cache")
    command = ("mpirun", "-n", "2", "cobaya-run", "chain.yaml")
    log = run(*command, cwd=tmp_path, OMP_NUM_THREADS="1", COBAYA_NOMPI="").stdout
    assert log.count("Building the fiducial spectra") == 1
    assert [len(rows(tmp_path / f"chains/quickstart.{rank}.txt")) for rank in (1, 2)] == [30, 30]


def test_a_killed_chain_resumes_even_with_another_cache(tmp_path, cobaya_run_here):
    write_chain(tmp_path, 10**6, cache_dir="first")
    chain, deadline = tmp_path / "chains/quickstart.1.txt", time.monotonic() + 300
    process = subprocess.Popen(
        ["cobaya-run", "chain.yaml"],
        cwd=tmp_path,
        env=command_environment(),
        stdout=subprocess.DEVNULL,
    )
    try:
        while len(rows(chain)) < 20:
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    before = rows(chain)
    write_chain(tmp_path, len(before) + 20, cache_dir="second")
    assert "Resuming" in cobaya_run_here("-r", "chain.yaml")
    assert rows(chain)[: len(before)] == before
    assert len(rows(chain)) == len(before) + 20
