"""Planck, ACT and SPT combined: against the reference, other fiducials, mocks and the full fit.

  python benchmarks/combined.py DATA [reference] [fiducial] [mocks] [fit] [means] [steps]

DATA is the folder that the tests take as COBAYA_DELENS_TEST_DATA. The job is that of its
reference/combined.json, whose answers come from a full profile with CAMB's lensing. The last two
parts take the standard job, which is that of reference/fit.json.
"""

import json
import logging
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import PLANCK, duration, in_own_process, peak_megabytes, row, seconds

import cobaya_delens as cd
from cobaya_delens.bands.bandpowers import select_bands
from cobaya_delens.bands.calibration import divisors
from cobaya_delens.base.units import to_dl
from cobaya_delens.files.cache import DiskCache
from cobaya_delens.forecast.mock import mock_bandpowers
from cobaya_delens.joint.job import read_job
from cobaya_delens.maps.survey import Survey
from cobaya_delens.models.cosmology import stored_camb_sky

LMAX = 6800
#: Each parameter of ΛCDM, with the step of its derivative, and a prior in place of low-ℓ EE.
STEPS = {"ombh2": 1e-4, "omch2": 1e-3, "H0": 0.4, "tau": 5e-3, "As": 2e-11, "ns": 4e-3}
TAU, TAU_ERROR = 0.0543, 0.007


def reference_job(folder, name="combined"):
    reference = json.loads((folder / f"reference/{name}.json").read_text())
    for entry in (*reference["job"]["spectra"].values(), *reference["job"]["potential"].values()):
        entry["file"] = folder / entry["file"]
    return reference


def theories(reference):
    """The unlensed spectra of Planck's best fit, and of the reference's six other cosmologies."""
    changes = [{}, *(case["change"] for case in reference["cases"])]
    accuracy = {"lens_potential_accuracy": 0}
    return [stored_camb_sky(change, LMAX, accuracy, DiskCache()).unlensed for change in changes]


def differences(chi2, skies):
    values = np.array([chi2(sky) for sky in skies])
    return values[1:] - values[0]


def numbers(values):
    return " ".join(f"{value:7.2f}" for value in values)


def timed_job(job):
    return seconds(cd.combine, job), peak_megabytes()


def against_reference(reference):
    result, skies = cd.combine(reference["job"]), theories(reference)
    taken, memory = in_own_process(timed_job, reference["job"])
    row("combine, with CAMB's spectra in the cache", duration(taken), "", "", "< 60 s", taken < 60)
    row("its peak memory", f"{memory:.0f} MB", "", "", "< 2000 MB", memory < 2000)
    print(f"χ² {sum(x for x, _ in result.fit.values()):.2f}, against {reference['chi2']}")
    values, errors = np.array(list(result.parameters.values())[: len(result.nodes)]).T
    print("ln A less the reference's, in σ:", numbers((values - reference["lnA"]) / errors))
    print("their errors over its errors:   ", numbers(errors / reference["lnA_error"]))
    print("Δχ² of the reference:           ", numbers(c["delta_chi2"] for c in reference["cases"]))
    print("Δχ² of the likelihood:          ", numbers(differences(result.chi2, skies)))
    bands = result.bands
    inverse = np.linalg.inv(bands.covariance)

    def of_bands(sky):
        return (bands.values - bands.bin(sky)) @ inverse @ (bands.values - bands.bin(sky))

    print(f"Δχ² of the {len(inverse)} common bands:    ", numbers(differences(of_bands, skies)))
    changes = [bands.bin(sky) - bands.bin(skies[0]) for sky in skies[1:]]
    kept = [np.sqrt(c @ inverse @ c) for c in changes]
    like = replace(result.likelihood, residual=0 * result.likelihood.residual)
    whole = [np.sqrt(like.chi2(sky)) for sky in skies[1:]]
    print("errors of the bands over its:   ", numbers(np.divide(whole, kept)))


def other_fiducials(reference):
    usual, skies = cd.combine(reference["job"]), theories(reference)
    for fiducial in ("wmap9", {"Alens": 0.8}, {"Alens": 1.5}, {"nnu": 4, "ns": 1, "H0": 75}):
        other = cd.combine({**reference["job"], "fiducial": fiducial})
        # Each result has its own windows, so compare what is left of the same theory.
        moved = [each.bands.values - each.bands.bin(skies[0]) for each in (other, usual)]
        moved = np.abs(moved[0] - moved[1]) / usual.bands.errors
        plain = np.abs(other.bands.values - usual.bands.values) / usual.bands.errors
        print(
            f"From {fiducial}: residuals move by {moved.max():.3f}σ, values by {plain.max():.3f}σ"
        )
        change = differences(other.chi2, skies) - differences(usual.chi2, skies)
        print("  Δχ² moves by", numbers(change), f"and χ² to {other.chi2(skies[0]):.2f}")


def mocks(reference, count=25):
    """The job's windows and errors on a sky that CAMB lenses with a tilted, raised potential."""
    import camb

    job, truth = read_job(reference["job"]), {**PLANCK, "ns": 0.975, "ombh2": 0.0226}
    results = camb.get_results(camb.set_params(**truth, lmax=LMAX, lens_potential_accuracy=8))
    potential = results.get_lens_potential_cls(results.Params.max_l)[:, 0]
    ell = np.maximum(np.arange(len(potential)), 1)
    potential = potential * 1.2 * (np.clip(ell, 7, 3100) / 200) ** 0.1
    options = {"CMB_unit": "muK", "raw_cl": True}
    lensed, unlensed = (
        dict(zip(("tt", "ee", "bb", "te"), table.T, strict=True))
        for table in (
            results.get_lensed_cls_with_spectrum(potential, **options),
            results.get_unlensed_scalar_cls(results.Params.max_l, **options),
        )
    )
    pp, pulls, chi2 = 2 * np.pi * potential / (ell * (ell + 1.0)) ** 2, [], []
    random = np.random.default_rng(1)

    def observed(data, mean):
        noise = np.linalg.cholesky(data.covariance) @ random.normal(size=len(mean))
        return replace(data, values=mean + noise)

    for _ in range(count):
        mock = {**reference["job"], "spectra": {}, "potential": {}}
        for name, each in job.spectra.items():
            widths = {"calibration": each.calibration, "polarisation": each.polarisation}
            overall, own = 1 + np.minimum(list(widths.values()), 0.02) * random.normal(size=2)
            mean = each.bands.bin(lensed) / divisors(each.bands, overall, own, each.convention)
            mock["spectra"][name] = {"file": observed(each.bands, mean), **widths}
        for name, each in job.potentials.items():
            mock["potential"][name] = {"file": observed(each, each.bin(pp, lensed))}
        bands = cd.combine(mock).bands
        residual = bands.values - bands.bin(unlensed)
        pulls.append(residual / bands.errors)
        chi2.append(residual @ np.linalg.solve(bands.covariance, residual))
    for label, values in (
        ("mean pull", np.mean(pulls, axis=1)),
        ("mean square pull", np.mean(np.square(pulls), axis=1)),
        ("χ² per band", np.array(chi2) / len(residual)),
    ):
        print(f"{count} mocks, {label}: {values.mean():.3f} ± {values.std() / count**0.5:.3f}")


def unlensed_model(path):
    """The whitened residuals of `Unlensed` as a function of the parameters, and their steps."""
    from cobaya.model import get_model

    like = cd.load_combined(path).likelihood
    model = get_model(
        {
            "theory": {"camb": None},
            "likelihood": {"cobaya_delens.Unlensed": {"data": path}},
            "params": {name: {"prior": {"min": 0, "max": 100}} for name in STEPS},
            "debug": logging.WARNING,
            "timing": True,
        }
    )

    def residuals(point):
        model.loglikes(point)
        spectra = model.provider.get_unlensed_Cl(units="FIRASmuK2")
        found = like.residual.copy()
        for name, (rows, matrix) in like.response.items():
            end = min(len(spectra[name]), matrix.shape[1])
            found[rows] -= matrix[:, :end] @ (spectra[name][:end] - like.reference[name][:end])
        return np.linalg.solve(np.linalg.cholesky(like.covariance), found)

    return model, residuals, dict(STEPS)


def full_model(given, potential):
    """The same for the lensed data, with `PartialLensing` and each calibration as a parameter."""
    from cobaya.model import get_model

    job = read_job(given)
    nodes = {f"lnA_phi_{index}": job.node_prior for index in range(len(job.nodes))}
    priors = {
        **nodes,
        **{f"{name}_A": each.calibration for name, each in job.spectra.items()},
        **{f"{name}_P": each.polarisation for name, each in job.spectra.items()},
    }
    priors = {name: width for name, width in priors.items() if width}
    lmax = max(each.bands.lmax for each in job.spectra.values())
    needs = {"partially_lensed_Cl": dict.fromkeys(("tt", "te", "ee", "pp"), lmax)}
    model = get_model(
        {
            "theory": {
                "camb": {"extra_args": {"lens_potential_accuracy": 8}},
                "cobaya_delens.PartialLensing": {"potential": potential, "nodes": given["nodes"]},
            },
            "likelihood": {"data": {"external": lambda _self: 0.0, "requires": needs}},
            "params": {name: {"prior": {"min": -9, "max": 100}} for name in {**STEPS, **nodes}},
            "debug": logging.WARNING,
        }
    )

    def residuals(point):
        model.loglikes({name: point[name] for name in {**STEPS, **nodes}})
        sky = model.provider.get_partially_lensed_Cl(units="FIRASmuK2")
        means = [(each, each.bin(sky["pp"], sky)) for each in job.potentials.values()]
        for name, each in job.spectra.items():
            overall, own = (1 + point.get(f"{name}_{kind}", 0) for kind in "AP")
            factors = divisors(each.bands, overall, own, each.convention)
            means.append((each.bands, each.bands.bin(sky) / factors))
        parts = [np.linalg.solve(np.linalg.cholesky(d.covariance), d.values - m) for d, m in means]
        return np.concatenate([*parts, [point[name] / width for name, width in priors.items()]])

    # The fast parameters come first, so that their steps find CAMB's result in Cobaya's cache.
    return model, residuals, {**dict.fromkeys(priors, 1e-3), **STEPS}


def best_fit(build, *arguments, rounds=3):
    """ΛCDM's best fit and Fisher errors, the time of a step in it, and the peak memory."""
    warnings.simplefilter("ignore")
    model, residuals, steps = build(*arguments)
    point, times = {name: PLANCK.get(name, 0.0) for name in steps}, []

    def with_prior(point):
        start = time.perf_counter()
        found = np.append(residuals(point), (point["tau"] - TAU) / TAU_ERROR)
        times.append(time.perf_counter() - start)
        return found

    for _ in range(rounds):
        centre = with_prior(point)
        moved = [with_prior({**point, name: point[name] + step}) for name, step in steps.items()]
        slopes = (np.array(moved) - centre).T
        covariance = np.linalg.inv(slopes.T @ slopes)
        moves = -covariance @ slopes.T @ centre
        point = {name: point[name] + steps[name] * m for name, m in zip(steps, moves, strict=True)}
    errors = np.sqrt(np.diag(covariance))[-len(STEPS) :] * list(STEPS.values())
    timer = next(iter(model.likelihood.values())).timer
    own = timer.get_time_avg() if timer else 0
    return (
        np.array([point[n] for n in STEPS]),
        errors,
        np.median(times[-6:-2]),
        peak_megabytes(),
        own,
    )


def against_full_fit(reference):
    with tempfile.TemporaryDirectory() as folder:
        cd.save_combined(path := f"{folder}/joint.npz", cd.combine(reference["job"]))
        means, errors, step, memory, own = in_own_process(best_fit, unlensed_model, path)
    row("Unlensed's own step", duration(own), "", "", "< 2 ms", own < 2e-3)
    print(*(f"{n} = {x:.5g} ± {e:.2g}" for n, x, e in zip(STEPS, means, errors, strict=True)))
    for potential in ("fiducial", "current"):
        full = in_own_process(best_fit, full_model, reference["job"], potential)
        print(f"Against the full fit, with the nodes on the {potential} potential:")
        print("  means less its, in σ:", numbers((means - full[0]) / full[1]))
        print("  errors over its:     ", numbers(errors / full[1]))
        ratios = full[2] / step, full[3] / memory
        times = duration(step), duration(full[2])
        row("  a step in cosmology", *times, f"{ratios[0]:.1f} x less", ">= 3 x", ratios[0] >= 3)
        sizes = f"{memory:.0f} MB", f"{full[3]:.0f} MB"
        row("  peak memory", *sizes, f"{ratios[1]:.1f} x less", ">= 3 x", ratios[1] >= 3)


#: Cosmologies that are 3σ of Planck 2018 from its best fit, the first four at its θ*.
THETA = {"thetastar": 0.0104109}
TRUTHS = (
    {"omch2": 0.1237, "ns": 0.9535, **THETA},
    {"omch2": 0.1165, "ombh2": 0.02283, "ns": 0.9787, **THETA},
    {"nnu": 3.55, "omch2": 0.1285, "ns": 0.985, **THETA},
    {"As": 2.2e-9, "r": 0.03, **THETA},
    {"H0": 68.94},
)


def band_means(reference):
    """How far the bands of noise-free data are from the means of CAMB's unlensed D_ℓ."""
    job = read_job(reference["job"])
    planck = cd.read_bandpowers(reference["job"]["spectra"]["planck"]["file"])
    act, spt = job.spectra["act"].bands, job.spectra["spt"].bands
    skies = [stored_camb_sky(c, 9000, {"lens_potential_accuracy": 8}, DiskCache()) for c in TRUTHS]
    ranges = dict.fromkeys(("tt", "te", "ee", "bb"), (30, 2979))
    deep = mock_bandpowers(
        Survey.white(2979, 1.4, 2, None).measuring(ranges, 0.4), skies[0].lensed, 50, None
    )
    cases = {
        "Planck": [planck],
        "ACT": [act],
        "SPT-3G": [spt],
        "Planck, 600-1500": [select_bands(planck, None, 600, 1500)],
        "ACT, 2000-3000": [select_bands(act, None, 2000, 3000)],
        "Planck and SPT-3G": [planck, spt],
        "ACT and SPT-3G": [act, spt],
        "Planck to 700, ACT from 1300": [
            select_bands(planck, None, None, 700),
            select_bands(act, None, 1300, None),
        ],
        "the standard job": [each.bands for each in job.spectra.values()],
        "2 μK arcmin, with BB": [deep],
    }
    lensing = job.potentials["joint"]
    for label, sets in cases.items():
        worst = 0.0
        for sky in skies:
            spectra = {
                i: {"file": replace(d, values=d.bin(sky.lensed))} for i, d in enumerate(sets)
            }
            potential = {"file": replace(lensing, values=lensing.bin(sky.unlensed["pp"]))}
            result = cd.combine({"spectra": spectra, "potential": {"joint": potential}})
            means = [
                to_dl(sky.unlensed[name])[first : last + 1].mean()
                for name in result.bands.windows
                for first, last in result.edges[result.bands.rows(name)]
            ]
            worst = max(worst, np.abs((result.bands.values - means) / result.bands.errors).max())
        row(f"worst band, {label}", f"{worst:.3f}σ", "", "", "< 0.3σ", worst < 0.3)


def step_time(likelihood, accuracy=None):
    """The median time of a step in H0, and of the first likelihood's own part."""
    from cobaya.model import get_model

    settings = {} if accuracy is None else {"lens_potential_accuracy": accuracy}
    params = {**{name: PLANCK[name] for name in STEPS}, "H0": {"prior": {"min": 60, "max": 80}}}
    info = {"theory": {"camb": {"extra_args": settings}}, "likelihood": likelihood}
    model = get_model({**info, "params": params, "debug": logging.ERROR})
    steps = [seconds(model.loglikes, {"H0": H0}) for H0 in (67.0, 67.2, 67.4, 67.6)]
    first = next(iter(model.likelihood.values()))
    return np.median(steps[1:]), np.median([seconds(first.logp) for _ in range(200)])


def steps(reference):
    _, own = step_time({"cobaya_delens.Lensed": {"job": reference["job"]}}, 8)
    row("Lensed's own step", duration(own), "", "", "< 2 ms", own < 2e-3)
    low = {"external": lambda _self: 0.0, "requires": {"Cl": {"tt": 29, "ee": 29}}}
    with tempfile.TemporaryDirectory() as folder:
        cd.save_combined(path := f"{folder}/joint.npz", cd.combine(reference["job"]))
        unlensed = {"cobaya_delens.Unlensed": {"data": path}}
        alone, beside = (step_time({**unlensed, **more})[0] for more in ({}, {"low": low}))
    times, ratio = (duration(beside), duration(alone)), beside / alone
    row("Unlensed beside ℓ < 30, and alone", *times, f"{ratio:.2f} x", "< 2 x", ratio < 2)


#: Each part, and the file that has its job.
PARTS = {
    "reference": (against_reference, "combined"),
    "fiducial": (other_fiducials, "combined"),
    "mocks": (mocks, "combined"),
    "fit": (against_full_fit, "combined"),
    "means": (band_means, "fit"),
    "steps": (steps, "fit"),
}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        measure, name = PARTS[part]
        measure(reference_job(Path(sys.argv[1]), name))
