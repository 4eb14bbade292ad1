"""The core against CAMB's lensing, over a spread of inputs. Each row gives the worst of them.

The unit is one call of CAMB's Fortran lensing at lmax 2500, timed just before each of ours. Each
call of ours has four spectra and a new potential.
"""

import sys
import time
import warnings
from functools import cache
from itertools import count
from pathlib import Path

import camb
import numpy as np
from camb import correlations
from common import ALL, LMAX, PLANCK, faster, in_turns, model, row, seconds

from cobaya_delens import AccuracyWarning, LensingKernel, camb_sky, delens, extend_spectra, lens
from cobaya_delens.base.spectra import SpectrumSet
from cobaya_delens.base.threads import thread_count
from cobaya_delens.base.types import CHANNELS, CMB_SPECTRA
from cobaya_delens.base.units import potential_factor
from cobaya_delens.kernels.preconditioner import Preconditioner

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from plain_sum import plain_lens

warnings.simplefilter("ignore", AccuracyWarning)

COSMOLOGIES = {
    "Planck": {},
    "low tau": {"tau": 0.03},
    "closed": {"omk": -0.05},
    "high As": {"As": 3e-9},
}
_RANDOM, _STEPS = np.random.default_rng(0), count()


@cache
def _camb_lensing():
    results = camb.get_results(camb.set_params(lmax=LMAX, lens_potential_accuracy=1, **PLANCK))
    pp = results.get_lens_potential_cls()[:, 0]
    return lambda a: results.get_lensed_cls_with_spectrum(a * pp)


@cache
def _sky(name):
    return camb_sky(COSMOLOGIES.get(name, name), 4000, {"lens_potential_accuracy": 1}).unlensed


def cosmologies(last):
    return {name: extend_spectra(_sky(name), last) for name in COSMOLOGIES}


def any_input(last):
    """Unlensed spectra with their pp, up to ``last``."""
    skies, ell = cosmologies(last), np.arange(last + 1)

    def changed(factor, names):
        return {key: c * factor() if key in names else c for key, c in skies["Planck"].items()}

    return {
        **skies,
        "3 x potential": changed(lambda: 3, ["pp"]),
        "noise": changed(lambda: _RANDOM.normal(1, 0.1, last + 1), CMB_SPECTRA),
        "noisy potential": changed(lambda: _RANDOM.uniform(0, 2, last + 1), ["pp"]),
        "ripple of period 3": changed(lambda: 1 + 0.5 * np.cos(2 * np.pi * ell / 3), CMB_SPECTRA),
        "ripple of period 44": changed(lambda: 1 + 0.1 * np.cos(2 * np.pi * ell / 44), CMB_SPECTRA),
    }


def in_calls(works):
    """The median ratio of each ``work(amplitude)`` to CAMB's call.

    The works take turns, so that the worst of them is not just the one that met a slow moment.
    """

    def timed(call, repeats):
        # Long enough for OpenMP's threads to stop spinning, which would hold up what follows.
        time.sleep(0.02)
        return np.median([seconds(call, 1 - next(_STEPS) % 1000 / 1e6) for _ in range(repeats)])

    def ratio(work):
        work(1.0)  # refills the tables that the other works displaced
        return timed(work, repeats) / timed(_camb_lensing(), 2)

    first = next(iter(works.values()))
    first(1.0)
    repeats = int(np.clip(0.05 / seconds(first, 1.0), 1, 9))
    rounds = [list(map(ratio, works.values())) for _ in range(3 + 2 * repeats)]
    return dict(zip(works, np.median(rounds, axis=0), strict=True))


def report(label, works, target):
    """The targets are for one thread."""
    found = in_calls(works)
    worst = max(found, key=found.get)
    verdict = (
        (f"<= {target}", found[worst] <= target) if target and thread_count() == 1 else ("", None)
    )
    row(label, f"{min(found.values()):.2f} to", f"{found[worst]:.2f}", f"({worst})", *verdict)


def _lens(sky, /, **options):
    return lambda a: lens(sky, a * sky["pp"], lmax=LMAX, **options)


def _delens(sky, lmax, noise=0.0, tail=None, **options):
    lensed = lens(sky, sky["pp"], lmax=lmax)
    data = {name: lensed[name] * _RANDOM.normal(1, noise, lmax + 1) for name in CMB_SPECTRA}
    return lambda a: delens(data, a * sky["pp"], tail=tail or sky, **options)


def lensing():
    inputs = any_input(4000)
    report("lens, any input", {k: _lens(sky) for k, sky in inputs.items()}, 0.6)
    for label, skies, target in ("ΛCDM", cosmologies(4000), 0.15), ("any input", inputs, 0.75):
        works = {name: _lens(sky, smooth=True) for name, sky in skies.items()}
        report(f"lens(smooth=True), {label}", works, target)
    report("lens on the flat sky", {"Planck": _lens(inputs["Planck"], sky="flat")}, None)


def errors():
    found = {False: [], True: []}
    for sky in any_input(4000).values():
        exact = plain_lens(sky, sky["pp"], LMAX)
        sizes = {n: np.sqrt(np.abs(exact[n[0] * 2] * exact[n[1] * 2]))[2:] for n in CMB_SPECTRA}
        for smooth, rows in found.items():
            ours = _lens(sky, smooth=smooth)(1)
            rows.append([np.abs((ours[n] - exact[n])[2:] / sizes[n]).max() for n in CMB_SPECTRA])
    for smooth, limits in (False, (1e-6, 5e-5)), (True, (1e-4, 2e-3)):
        *others, bb = np.max(found[smooth], axis=0)
        result = f"{max(others):.0e}, BB {bb:.0e}"
        target, is_met = (
            "{:.0e}, {:.0e}".format(*limits),
            max(others) < limits[0] and bb < limits[1],
        )
        row(f"error of lens(smooth={smooth}), any input", "", "", result, target, is_met)
    _errors_of_small_angles()


def _errors_of_small_angles():
    """Why the preconditioner's sum, although it is quicker, is not used to lens."""
    worst = 0
    for sky in cosmologies(4000).values():
        exact = SpectrumSet.of(lens(sky, sky["pp"], lmax=LMAX))
        rough = exact.with_rows(
            Preconditioner(sky["pp"], exact, SpectrumSet.of(sky).rows).lensed_model
        )
        worst = max(worst, np.abs(rough["bb"][2:] / exact["bb"][2:] - 1).max())
    row("error of the small angles alone, ΛCDM", "", "", f"BB {worst:.0e}", "", None)


def delensing():
    inputs, other = any_input(4000), extend_spectra(_sky("wmap9"), 4000)
    works = {name: _delens(sky, 2000, 0.1) for name, sky in inputs.items()}
    report("delens of noisy spectra, lmax 2000", works, 4)
    works = {name: _delens(sky, LMAX, smooth=True) for name, sky in cosmologies(4000).items()}
    report("delens(smooth=True), ΛCDM", works, 0.4)
    works = {name: _delens(sky, LMAX, tail=other, smooth=True) for name, sky in inputs.items()}
    report("delens(smooth=True), another tail", works, 4)
    works = {name: _delens(sky, 4000, 0.1) for name, sky in any_input(6000).items()}
    report("delens of noisy spectra, lmax 4000", works, 15)


def matrices():
    def build(pp, sky="full"):
        return lambda a: list(map(LensingKernel(a * pp, 2000, sky=sky).matrix, CHANNELS))

    inputs = {name: sky["pp"] for name, sky in any_input(4000).items() if "ripple" not in name}
    report("four dense kernels, 2000 x 2000", {k: build(pp) for k, pp in inputs.items()}, 15)
    report("  on the flat sky", {"Planck": build(inputs["Planck"], "flat")}, None)
    pp = inputs["Planck"][:2001]
    camb_pp = pp * potential_factor(np.arange(len(pp)), "deflection_dl")
    peer = seconds(lambda: correlations.lensed_cl_derivative_unlensed(camb_pp, theta_max=None))
    (ours,) = in_turns([lambda turn: seconds(build(pp), 1 - turn / 1e4)], 5)
    faster("four dense kernels (peer: camb.correlations)", ours, peer, 60)


def fast_steps():
    """Whole steps of a Cobaya model on camb, in which CAMB does not run again."""

    def steps(theory, product, name, values, fixed=None):
        running = model(theory, {product: ALL}, name, fixed=fixed)
        return {
            f"{name} {value:.2g}": lambda a, value=value: running.loglikes({name: a * value})
            for value in values
        }

    partial, amplitudes, works = "cobaya_delens.PartialLensing", (1e-3, 0.3, 1, 1.8, 3), {}
    for name in "A_lens", "A_phi":
        works.update(steps({partial: None}, "partially_lensed_Cl", name, amplitudes))
    nodes, fixed = {partial: {"nodes": [10, 100, 1000]}}, {"lnA_phi_0": 0, "lnA_phi_2": 0}
    works.update(steps(nodes, "partially_lensed_Cl", "lnA_phi_1", np.log([1.01, 3]), fixed))
    report("a step in A_lens, A_phi or a node", works, 0.2)
    for potential, target in ("fiducial", 4), ("current", None):
        theory = {"cobaya_delens.Delens": {"potential": potential, "cache": False}}
        works = steps(theory, "delensed_Cl", "A_delens", amplitudes)
        report(f"a step in A_delens, {potential} potential", works, target)
