"""Lensing anew from lensed spectra alone: its error, its bias in plik_lite, and its speed.

python benchmarks/emulators.py         the errors, and the times if cosmopower-jax is installed
python benchmarks/emulators.py DATA    also the bias in chi2; see docs/development.md
"""

import logging
import sys
from importlib.util import find_spec
from pathlib import Path

import camb
import numpy as np
from cobaya.model import get_model
from cobaya.theory import Theory
from common import PLANCK, duration, in_turns, seconds

import cobaya_delens as cd

LMAX, NAMES = 2508, ("tt", "te", "ee")
COSMOLOGIES = {
    "Planck's best fit": {},
    "omch2, H0, ns, As each 3-4 sigma off": dict(omch2=0.1245, H0=65.3, ns=0.951, As=2.22e-9),  # noqa: C408
    "the same, the other way": dict(omch2=0.1155, H0=69.4, ns=0.981, As=1.99e-9),  # noqa: C408
    "H0 = 73, a 1.5% shift of the peaks": {"H0": 73},
}


def model(code, params):
    request = {"partially_lensed_Cl": dict.fromkeys(NAMES, LMAX)}
    return get_model(
        {
            "theory": {**code, "cobaya_delens.PartialLensing": None},
            "likelihood": {"user": {"external": lambda _self: 0.0, "requires": request}},
            "params": {**params, "A_lens": {"prior": {"min": 0, "max": 2}}},
            "debug": logging.ERROR,
        }
    )


def relensed(changes, plik):
    settings = {"lmax": 3000, "lens_potential_accuracy": 4, "Accuracy.AccurateBB": True}
    results = camb.get_results(camb.set_params(**{**PLANCK, **changes}, **settings))

    def cambs(amplitude):
        tt, ee, _, te = results.get_partially_lensed_cls(amplitude, LMAX, "muK", raw_cl=True).T
        return {"tt": tt, "te": te, "ee": ee}

    given = {**cambs(1), "pp": results.get_lens_potential_cls(LMAX, raw_cl=True)[:, 0]}
    code = type("Lensed", (Theory,), {"params": {"x": None}, "get_Cl": lambda self: given})
    running = model({"emulator": code}, {"x": 0})
    for amplitude in (0.8, 1, 1.2):
        running.loglikes({"A_lens": amplitude})
        ours, truth = running.provider.get_partially_lensed_Cl(), cambs(amplitude)
        sizes = {n: np.sqrt(truth[n[0] * 2] * truth[n[1] * 2])[2:] for n in NAMES}
        errors = np.max([np.abs(ours[n] - truth[n])[2:] / sizes[n] for n in NAMES], axis=0)
        line = f"  A_lens {amplitude:<4} to 2000: {errors[:1999].max():.1e}"
        line += f"  to {LMAX}: {errors.max():.1e}"
        if plik:
            mine, right = (plik.values - plik.bin(spectra) for spectra in (ours, truth))
            chi2 = [r @ np.linalg.solve(plik.covariance, r) for r in (mine, right, mine - right)]
            line += f"  chi2 {chi2[1]:.1f}, bias {chi2[0] - chi2[1]:+.3f}"
            line += f", error {chi2[2] ** 0.5:.3f} sigma"
        print(line, flush=True)


def steps():
    params = {name: value for name, value in PLANCK.items() if name != "mnu"}
    running = model({"cobaya_delens.CosmoPower": None}, {**params, "H0": {"prior": [60, 80]}})

    def step(hubble, amplitude):
        return seconds(running.loglikes, {"H0": hubble, "A_lens": amplitude})

    slow, fast = in_turns([lambda i: step(67 + i / 100, 1), lambda i: step(67 + i / 100, 1.1)], 40)
    print(
        f"On CosmoPower: a step in A_lens {duration(fast)} (target 10 ms), in H0 {duration(slow)}"
    )


if __name__ == "__main__":
    data = [cd.read_bandpowers(Path(folder) / "cobaya_packages") for folder in sys.argv[1:2]]
    for label, changes in COSMOLOGIES.items():
        print(label)
        relensed(changes, *data or [None])
    if find_spec("cosmopower_jax"):
        steps()
