"""Print the accuracy figures that the docs quote, other than those of `cobaya-delens calibrate`.

python benchmarks/accuracy.py            those that need only CAMB
python benchmarks/accuracy.py DATA       also those from published data; see docs/development.md
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import LMAX

import cobaya_delens as cd
from cobaya_delens.models.cosmology import camb_sky
from cobaya_delens.wmap9 import delens_wmap9

ACCURATE = {"lens_potential_accuracy": 1, "Accuracy.AccurateBB": True}


def errors(label, found, expected, lensed, lmin=2):
    """TE is scaled by sqrt(TT EE), and BB, from l=30, by lensed BB."""
    cells = []
    for name in ("tt", "ee", "te", "bb"):
        used = slice(max(lmin, 30) if name == "bb" else lmin, len(found[name]))
        source = lensed if name == "bb" else expected
        scale = np.sqrt(source[name[0] * 2][used] * source[name[1] * 2][used])
        cells.append(np.max(np.abs(found[name][used] - expected[name][used]) / scale))
    print(f"{label:<44}" + "".join(f"{cell:>9.1e}" for cell in cells), flush=True)


def cosmologies():
    """The solver sees nothing of the unlensed spectra below lmax."""
    title = f"delens of CAMB's lensed spectra, l <= {LMAX}"
    print(f"{title:<44}{'TT':>9}{'EE':>9}{'TE':>9}{'BB':>9}")
    changes = [{}, {"tau": 0.03}, {"omk": -0.05}, {"omk": 0.05}, {"mnu": 1.5}, {"r": 0.01}]
    changes += [{"As": amplitude} for amplitude in (5e-10, 5e-9, 1e-8)]
    cases = [(change, ACCURATE, False) for change in changes] + [({}, ACCURATE, True)]
    cases += [(change, {"lens_potential_accuracy": 1}, False) for change in ({}, {"As": 5e-9})]
    for change, accuracy, smooth in cases:
        sky = camb_sky(change, LMAX + 200, accuracy)
        found = cd.delens(
            sky.lensed, sky.unlensed["pp"], tail=sky.unlensed, lmax=LMAX, smooth=smooth
        )
        label = f"{change}{' AccurateBB' * (accuracy is ACCURATE)}{' smooth' * smooth}"
        errors(label, found, sky.unlensed, sky.lensed)


def high_multipoles():
    print("\nExact delensing of CAMB's spectra rounded to five digits: the top 100 multipoles")
    sky = camb_sky("planck2018", 6100, ACCURATE)
    rounded = {name: np.array([float(f"{c:.4e}") for c in cl]) for name, cl in sky.lensed.items()}
    pp = sky.unlensed["pp"]
    for lmax in (1000, 2000, 3000, 4000, 5000, 6000):
        kernel = cd.LensingKernel(pp, lmax)
        growth = kernel.delensed_covariance(np.ones(lmax + 1))[lmax - 50, lmax - 50] ** 0.5
        found = kernel.delens(rounded, tail=sky.unlensed)
        errors(
            f"lmax {lmax}: noise grows {growth:.3g} times",
            found,
            sky.unlensed,
            sky.lensed,
            lmax - 100,
        )


def published_pairs(data):
    print("\nPublished pairs, l <= 2000")
    pairs = {
        "FFP10_wdipole_lensedCls": "FFP10_wdipole_lenspotentialCls",
        "explanatory00_cl_lensed": "explanatory00_cl",
    }
    for names in pairs.items():
        lensed, unlensed = (cd.read_spectra(data / f"codes/{name}.dat") for name in names)
        errors(
            names[0], cd.delens(lensed, unlensed["pp"], tail=unlensed, lmax=2000), unlensed, lensed
        )


def wmap9(data):
    result = delens_wmap9(data / "wmap/wmap_tt_spectrum_9yr_v5.txt")
    bands, model = result.bands, camb_sky("wmap9", LMAX, ACCURATE)
    signal = bands.bin(model.lensed) - bands.bin(model.unlensed)
    change = result.lensed_values - bands.values
    rms = [
        np.sqrt(np.mean((x / result.lensed_values)[598:799] ** 2))
        for x in (change, signal, change - signal)
    ]
    print("\nWMAP9, rms over l 600-800: change {:.2%}, lensing {:.2%}, noise {:.2%}".format(*rms))


def planck(data):
    plik, sky = cd.read_bandpowers(data / "cobaya_packages"), camb_sky("planck2018", 3008)
    values, covariance = (next(data.glob(f"lensing/*_{end}.dat")) for end in ("bandpowers", "cov"))
    print("\nplik_lite against the unlensed best fit, with A_planck = 1.00044")
    for label, theory in {"lensed": sky.lensed, "unlensed": sky.unlensed}.items():
        residual = plik.values - plik.bin(theory) / 1.00044**2
        chi2 = residual @ np.linalg.solve(plik.covariance, residual)
        print(f"not delensed, against the {label} theory: chi2 {chi2:.2f}")
    for measured in (None, cd.read_potential_bandpowers(values, covariance=covariance)):
        result = cd.delens_bandpowers(
            plik, sky.unlensed["pp"], tail=sky.unlensed, measured=measured
        )
        print(
            f"{'measured' if measured else 'best-fit'} potential: "
            f"chi2 {result.chi2(sky.unlensed, 1.00044):.2f}"
        )
        found = result.bands.errors
        growths = {
            "lensed": found / result.lensed_errors,
            "a known potential's": found / np.sqrt(found**2 - result.potential_errors**2),
        }
        for label, growth in growths.items():
            cells = (
                f"{n} {np.median(g := growth[plik.rows(n)]):.4f} {g.max():.4f}"
                for n in plik.windows
            )
            print(f"  errors over {label} (median, largest):", *cells)
    truth = camb_sky("wmap7", 2700, ACCURATE)
    mock = cd.delens_bandpowers(
        replace(plik, values=plik.bin(truth.lensed)), truth.unlensed["pp"], tail=sky.unlensed
    )
    bias = np.abs(mock.bands.values - plik.bin(truth.unlensed)) / mock.bands.errors
    print(
        f"WMAP7 mock with Planck's shape: bias {bias.max():.1e} sigma, "
        f"{bias[plik.ell < 1800].max():.1e} below l=1800"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cd.AccuracyWarning)
    cosmologies()
    high_multipoles()
    for folder in sys.argv[1:2]:
        for part in (published_pairs, wmap9, planck):
            part(Path(folder))
