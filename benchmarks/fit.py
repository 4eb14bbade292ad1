"""`fit` on real data: its time, runs and memory, and its results against independent ones.

  python benchmarks/fit.py DATA FOLDER CASE [SEED]
  OMP_NUM_THREADS=1 mpirun -n 2 python benchmarks/fit.py DATA FOLDER CASE [SEED]

DATA is the folder that the tests take as COBAYA_DELENS_TEST_DATA, and the chains go into FOLDER.
The cases are gaussian, amplitudes, neff, unlensed, mnu, w0wa and emulator. The last also
runs the exact chain.
"""

import json
import logging
import sys
import time
from pathlib import Path

import numpy as np
from cobaya import mpi
from cobaya.run import run
from cobaya.yaml import yaml_load_file
from common import peak_megabytes

import cobaya_delens as cd

YAMLS = Path(__file__).parent.parent / "yamls"
AMPLITUDES = ("A_2pt", "A_recon", "A_phi", "A_lens")


def free(low, high, start):
    return {"prior": {"min": low, "max": high}, "ref": start}


def input_of(case, data, folder, job):
    if case == "emulator":
        return yaml_load_file(str(YAMLS / "emulator_alens.yaml"))
    if case == "unlensed":
        cd.save_combined(folder / "joint.npz", cd.combine(job))
        info = yaml_load_file(str(YAMLS / "unlensed_lcdm.yaml"))
        info["likelihood"]["cobaya_delens.Unlensed"]["data"] = str(folder / "joint.npz")
        return info
    info = yaml_load_file(str(YAMLS / "lensing_amplitudes.yaml"))
    info["likelihood"] = {"cobaya_delens.Lensed": {"job": job}}
    params = info["params"]
    if case not in ("gaussian", "amplitudes"):
        for name in AMPLITUDES:
            del params[name]
        info["sampler"]["mcmc"]["Rminus1_stop"] = 0.05  # these cases are about the polynomial
    if case == "neff":
        params["nnu"] = free(1, 5, 3.3)
    if case in ("mnu", "w0wa"):
        info["likelihood"].update({"bao.desi_dr2": None, "planck_2018_lowl.EE": None})
        params["tau"] = free(0.01, 0.2, 0.07)
    if case == "mnu":
        params["mnu"] = free(0, 3, 0.15)
    if case == "w0wa":
        info["theory"]["camb"] = {"extra_args": {"dark_energy_model": "ppf"}}
        params.update(w=free(-3, 1, -1), wa=free(-3, 2, 0))
    return info


def exact_chain(info):
    """The mean and the error of each parameter, from cobaya-run on the real code."""
    start = time.time()
    sampler = run({**info, "output": None, "debug": logging.WARNING})[1]
    samples = sampler.samples(combined=True, skip_samples=0.1, to_getdist=True)
    print(f"The exact chain took {time.time() - start:.0f} s.")
    return {n: (samples.mean(n), samples.std(n)) for n in sampler.model.prior.params}


def main(data, folder, case, seed="1"):
    data, folder = Path(data).resolve(), Path(folder).resolve()
    reference = json.loads((data / "reference/fit.json").read_text())
    job = reference["job"]
    for entry in (*job["spectra"].values(), *job["potential"].values()):
        entry["file"] = str(data / entry["file"])
    info = input_of(case, data, folder, job)
    info["sampler"]["mcmc"]["seed"] = int(seed)
    info["packages_path"] = str(data / "cobaya_packages")

    progress = logging.getLogger("cobaya_delens.fit")
    progress.setLevel(logging.INFO)
    progress.addHandler(handler := logging.StreamHandler())
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    start, start_cpu = time.time(), time.process_time()
    result = cd.fit(info, output=folder / f"{case}_{seed}", chain=case != "gaussian")
    taken = f"{time.time() - start:.0f} s ({time.process_time() - start_cpu:.0f} s of CPU)"
    memory = mpi.gather(peak_megabytes())
    expected = reference["models"].get("amplitudes" if case == "gaussian" else case, {})
    if case == "emulator":
        expected = exact_chain(info)
    if mpi.is_main_process():
        print(result.report(), f"{taken}, and {np.round(memory)} MB", sep="\n")
        for name in (name for name in result.names if name in expected):
            mean, error = expected[name]
            shift, ratio = (result.means[name] - mean) / error, result.errors[name] / error
            print(f"{name:<10} is {shift:+.2f}σ from the reference, with {ratio:.3f} of its error")


if __name__ == "__main__":
    main(*sys.argv[1:])
