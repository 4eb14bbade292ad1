"""What a setting or an assumption costs: the single figures that the manual's prose quotes.

python benchmarks/settings.py DATA

DATA is the folder that the tests take as COBAYA_DELENS_TEST_DATA.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

import cobaya_delens as cd
from cobaya_delens.models.cosmology import stored_camb_sky

ALL_ANGLES = {"Accuracy.AccurateBB": True}


def lensed_chi2(data, sky):
    residual = data.values - data.bin(sky.lensed)
    return residual @ np.linalg.solve(data.covariance, residual)


def camb_settings(folder):
    act = cd.read_bandpowers(folder / "act_dr6_lite/candl")
    for lmax, accuracy in (6825, 1), (6825, 8), (9000, 8):
        sky = cd.camb_sky(None, lmax, {"lens_potential_accuracy": accuracy})
        print(
            f"ACT, lmax {lmax}, lens_potential_accuracy {accuracy}: χ² {lensed_chi2(act, sky):.2f}"
        )
    best, exact = sky, cd.camb_sky(None, 9000, {"lens_potential_accuracy": 8, **ALL_ANGLES})
    ours, ell = cd.lens(exact.unlensed, exact.unlensed["pp"], lmax=9000), [6000, 9000]
    for label, tt in ("CAMB's default lensing", best.lensed["tt"]), ("Our lens", ours["tt"]):
        print(f"{label} over AccurateBB, TT at {ell}:", tt[ell] / exact.lensed["tt"][ell] - 1)
    for lmax, ell in (2700, [1000, 2500]), (450, [100, 200]):
        bb = stored_camb_sky(None, lmax, {"lens_potential_accuracy": 1}, None).lensed["bb"]
        print(f"Accuracy 1 to {lmax}, BB at {ell}:", bb[ell] / exact.lensed["bb"][ell] - 1)
    weak, weak_exact = (cd.camb_sky({"As": 5e-10}, 2700, each) for each in ({}, ALL_ANGLES))
    worst = np.abs(weak.lensed["bb"][30:2501] / weak_exact.lensed["bb"][30:2501] - 1).max()
    print(f"As = 5e-10, default BB over AccurateBB: {worst:.2%}")

    spt = cd.read_bandpowers(folder / "spt3g_2018_lite")
    blocks = [spt.covariance[spt.rows(name)][:, spt.rows(name)] for name in spt.windows]
    for label, data in {
        "as published": spt,
        "without cross terms": replace(spt, covariance=block_diag(*blocks)),
        "without aberration": cd.read_bandpowers(folder / "spt3g_2018_lite", aberration=False),
    }.items():
        print(f"SPT-3G 2018 {label}: χ² {lensed_chi2(data, best):.2f}")


def class_settings():
    """Needs the extra peers."""
    import classy

    def b_modes(lmax, **settings):
        code = classy.Class()
        code.set({"output": "tCl,pCl,lCl", "lensing": "yes", "non_linear": "hmcode", **settings})
        code.set({"l_max_scalars": lmax})
        code.compute()
        return code.lensed_cl(40)["bb"][2:]

    for lmax in 1500, 2500:
        error = abs(b_modes(lmax) / b_modes(lmax, accurate_lensing=1, num_mu_minus_lmax=2000) - 1)
        print(f"CLASS to {lmax}: default BB is {error[-1]:.2%} off at 40, {max(error):.2%} below")


def estimators():
    sky = cd.camb_sky(None, 4000)
    unlensed, pp = sky.unlensed, sky.unlensed["pp"]
    for survey in {"noise_t": 1, "beam": 1.4}, {"noise_t": 33, "noise_p": 56, "beam": 7}:
        noise = cd.white_noise(len(pp) - 1, **survey)
        gmv, diagonal = (
            cd.reconstruction_noise(sky.lensed, noise, lmax=4000, estimator=each)[30:2001]
            for each in ("gmv", "diagonal")
        )
        own, shared = (
            cd.iterated_reconstruction_noise(unlensed, pp, noise, lmax=4000, te_filter=each)[
                30:2001
            ]
            for each in ("own", "polarisation")
        )
        print(
            f"{survey}, L = 30-2000: gmv over diagonal {min(gmv / diagonal):.3f} to "
            f"{max(gmv / diagonal):.3f}; te_filter moves N_L by {max(abs(own / shared - 1)):.2%}"
        )


def simulated_skies(folder):
    maps = np.load(folder / "reference/lensed_maps.npz")
    model = {name: maps[f"unlensed_{name}"] for name in ("tt", "te", "ee", "bb")}
    ours = cd.lensing_covariance(model, maps["pp"], maps["edges"], spectra="bb")
    bands = maps["lensed"][:, 2]
    measured, weights = np.cov(bands.T), np.diff(maps["edges"] ** 2) / bands.mean(axis=0)
    total, errors = weights @ measured @ weights, np.sqrt(np.diag(ours))
    pairs, ratios = np.triu_indices(len(ours), 1), np.diag(measured) / np.diag(ours)
    print(
        f"BB on {len(bands)} skies: the amplitude's variance is "
        f"{total / (weights @ ours @ weights):.2f} of ours, and each band's {ratios.min():.2f} to "
        f"{ratios.max():.2f}; mean correlation {np.corrcoef(bands.T)[pairs].mean():.2f}, against "
        f"{(ours / np.outer(errors, errors))[pairs].mean():.2f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cd.AccuracyWarning)
    (data,) = map(Path, sys.argv[1:])
    simulated_skies(data)
    estimators()
    camb_settings(data)
    class_settings()
