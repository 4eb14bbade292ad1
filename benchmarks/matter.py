"""`potential: matter` against the theory code's own lensing: its time, memory and errors.

  OMP_NUM_THREADS=1 python benchmarks/matter.py DATA [times] [errors] [planck] [classy]

DATA is the folder that the tests take as COBAYA_DELENS_TEST_DATA. An error in σ is √(ΔᵀC⁻¹Δ) over
all the bands of a data set.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np
from cobaya.model import get_model
from common import PLANCK, duration, in_own_process, peak_megabytes, row

import cobaya_delens as cd

PARTIAL, LMAX = "cobaya_delens.PartialLensing", 8500
COSMOLOGY = {name: value for name, value in PLANCK.items() if name != "pivot_scalar"}
FEEDBACK = {"halofit_version": "mead2020_feedback"}
#: The changes of the parameters and of camb's arguments.
SPREAD = {
    "Planck's best fit": ({}, {}),
    "mnu 0.4": ({"mnu": 0.4, "H0": 64.5, "As": 2.2e-9}, {}),
    "N_eff 3.6": ({"nnu": 3.6, "H0": 71.5, "omch2": 0.129, "ns": 0.985}, {}),
    "Ω_k -0.02": ({"omk": -0.02, "H0": 59}, {}),
    "w0 wa": ({"w": -0.7, "wa": -1, "H0": 66}, {"dark_energy_model": "ppf"}),
    "feedback": ({"HMCode_logT_AGN": 8.0}, FEEDBACK),
    "θ* 2% low": ({"H0": 60}, {}),
    "θ* 2% high": ({"H0": 74}, {}),
    "halofit, r 0.1": ({"r": 0.1, "omch2": 0.11, "H0": 71}, {"halofit_version": "takahashi"}),
}
IN_CLASS = {"omega_b": 0.022383, "omega_cdm": 0.12011, "tau_reio": 0.0543, "H0": 67.32}
IN_CLASS.update(n_s=0.96605, A_s=2.1005e-9, m_ncdm=0.06)
NEUTRINOS = {"N_ncdm": 1, "N_ur": 2.0308}
HALOFIT = {"non_linear": "halofit"}
#: The same for classy, whose default is HMcode 2020.
CLASS_SPREAD = {
    "Planck's best fit": ({}, {}),
    "mnu 0.4": ({"m_ncdm": 0.4, "H0": 64.5, "A_s": 2.2e-9}, {}),
    "N_eff 3.6": ({"H0": 71.5, "omega_cdm": 0.129, "n_s": 0.985}, {"N_ur": 2.59}),
    "Ω_k -0.02": ({"Omega_k": -0.02, "H0": 59}, {}),
    "w0 wa": ({"w0_fld": -0.7, "wa_fld": -1, "H0": 66}, {"Omega_Lambda": 0}),
    "running -0.03": ({"alpha_s": -0.03}, {}),
    "σ₈ 0.5": ({"A_s": 1e-9, "omega_cdm": 0.105}, {}),
    "feedback": ({"log10T_heat_hmcode": 8.0}, {"hmcode_version": "2020_baryonic_feedback"}),
    "HMcode 2016": ({"A_s": 2.25e-9}, {"hmcode_version": "2016"}),
    "halofit, σ₈ 0.9": ({"A_s": 2.4e-9, "omega_cdm": 0.125}, HALOFIT),
    "halofit, σ₈ 0.7": ({"A_s": 1.8e-9, "omega_cdm": 0.11}, HALOFIT),
    "σ₈ 1.05, θ* 2% high": ({"A_s": 2.8e-9, "omega_cdm": 0.14}, {}),
    "linear": ({}, {"non_linear": "none"}),
}
#: CLASS's own lensing has converged with these, but for halofit, which grows with any k.
CONVERGED_CLASS = {"P_k_max_1/Mpc": 400, "k_max_limber_over_l_max_scalars": 0.012}
CONVERGED_CLASS.update(output="mPk", delta_l_max=1800, accurate_lensing=1, num_mu_minus_lmax=1000)


def model_of(code, arguments, params, lensing=None, lmax=LMAX):
    """On the code alone, or with these options of PartialLensing."""
    theory = {code: {"extra_args": arguments}}
    if lensing is not None:
        theory[PARTIAL] = {"provides": ["Cl"], "potential": "matter", **lensing}
    asked = {"Cl": dict.fromkeys(("tt", "te", "ee", "pp"), lmax)}
    likelihood = {"user": {"external": lambda _self: 0.0, "requires": asked}}
    info = {"theory": theory, "likelihood": likelihood, "params": params, "stop_at_error": True}
    return get_model({**info, "debug": logging.WARNING})


def step_times(arguments, lensing, lmax, extra):
    """The CPU time of a step in each parameter, and the peak memory."""
    point = {"H0": 67.32, "ns": 0.966, "As": 2.1e-9, **extra}
    free = {name: {"prior": {"min": -1, "max": 100}} for name in point}
    model, times = model_of("camb", arguments, {**COSMOLOGY, **free}, lensing, lmax), {}
    model.loglikes(point)
    for name in point:
        taken = []
        for _ in range(2 if name == "H0" or lensing is None else 5):
            point[name] *= 1.001
            start = time.process_time()
            model.loglikes(point)
            taken.append(time.process_time() - start)
        times[name] = min(taken)
    return times, peak_megabytes()


def times(_):
    agn, nodes = {"HMCode_logT_AGN": 7.8}, {"k_nodes": [0.02, 0.2, 2]}
    fast = {"A_mod": 0.9, **{f"lnA_k_{index}": 0.1 for index in range(3)}}
    for arguments, extra in ({}, {}), (FEEDBACK, agn):
        slow = {**arguments, "lens_potential_accuracy": 8}
        plain, plain_memory = in_own_process(step_times, slow, None, LMAX, extra)
        ours, memory = in_own_process(step_times, arguments, nodes, LMAX, {**extra, **fast})
        for name in extra or plain:
            ratio, target = ours[name] / plain[name], 0.25 if name == "H0" else 0.05
            both = duration(ours[name]), duration(plain[name])
            row(f"a step in {name}", *both, f"{ratio:.3f}", f"< {target}", ratio < target)
        for name in () if extra else ("A_mod", "lnA_k_1"):
            row(f"a step in {name}", duration(ours[name]), "", "", "< 30 ms", ours[name] < 0.03)
        both, ratio = (f"{memory:.0f} MB", f"{plain_memory:.0f} MB"), memory / plain_memory
        row("peak memory", *both, f"{ratio:.2f}", "< 0.4", ratio < 0.4)


def planck_only(_):
    plain, _ = in_own_process(step_times, {"lens_potential_accuracy": 1}, None, 2508, {})
    ours, _ = in_own_process(step_times, {}, {}, 2508, {})
    for name in plain:
        both = duration(ours[name]), duration(plain[name])
        row(f"Planck alone: a step in {name}", *both, f"{ours[name] / plain[name]:.2f}", "", True)


def spectra_of(model):
    model.loglikes({})
    return model.provider.get_Cl()


def print_errors(label, found, expected, folder):
    cells = []
    for name in ("act_dr6_lite/candl", "spt3g_2018_lite", "cobaya_packages"):
        data = cd.read_bandpowers(folder / name)
        change = data.bin(found) - data.bin(expected)
        cells.append(np.sqrt(change @ np.linalg.solve(data.covariance, change)))
    variant = "actplanckspt3g_baseline"
    data = cd.read_potential_bandpowers(folder / "act_planck_spt_lensing", variant=variant)
    change = data.bin(found["pp"]) - data.bin(expected["pp"])
    cells.append(np.sqrt(change @ np.linalg.solve(data.covariance, change)))
    ratio = np.abs(found["pp"][2:3001] / expected["pp"][2:3001] - 1)
    sigmas = "".join(f"{cell:11.3f}" for cell in cells)
    print(f"{label:<28}{sigmas}{ratio.max():11.1e} at L={ratio.argmax() + 2}", flush=True)


def print_titles():
    print(" " * 28 + "".join(f"{t:>11}" for t in ("ACT", "SPT-3G", "plik_lite", "lensing", "pp")))


def errors(folder):
    print_titles()
    for label, (changes, arguments) in SPREAD.items():
        params = {**COSMOLOGY, **changes}
        plain = spectra_of(model_of("camb", {**arguments, "lens_potential_accuracy": 8}, params))
        ours = spectra_of(model_of("camb", arguments, params, {}))
        print_errors(label, ours, plain, folder)
        if not changes:
            stored = np.load(folder / "reference/camb_act_accuracy.npz")
            converged = dict(
                zip(("tt", "ee", "bb", "te"), stored["converged_lensed"].T, strict=True)
            )
            converged["pp"] = stored["converged_pp"]
            print_errors("  ours against converged", ours, converged, folder)
            print_errors("  plain against converged", plain, converged, folder)


def timed_on_classy(changes, arguments, lensing=None):
    start = time.process_time()
    model = model_of("classy", {**NEUTRINOS, **arguments}, {**IN_CLASS, **changes}, lensing)
    return spectra_of(model), time.process_time() - start


def on_classy(folder):
    print_titles()
    for label, (changes, arguments) in CLASS_SPREAD.items():
        converged, slow = timed_on_classy(changes, {**arguments, **CONVERGED_CLASS})
        ours, fast = timed_on_classy(changes, arguments, {})
        print_errors(f"{label}, {fast:.0f}/{slow:.0f} s", ours, converged, folder)
        if not changes and not arguments:
            plain, taken = timed_on_classy(changes, arguments)
            print_errors(f"  CLASS's defaults, {taken:.0f} s", plain, converged, folder)


PARTS = {"times": times, "errors": errors, "planck": planck_only, "classy": on_classy}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
