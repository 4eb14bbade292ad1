"""The error and the cost of ``smooth=True`` on spectra with features, against the default.

python benchmarks/features.py [NUMBER OF RANDOM CASES]
"""

import sys
import time
import warnings

import numpy as np

from cobaya_delens import InputError, LensingKernel, camb_sky, delens, extend_spectra, lens

NAMES = ("tt", "ee", "te", "bb")
SHAPES = ("ripple", "chirp", "packet", "spike", "step", "bump", "noise", "cut")
PLACES = ("spectra", "one spectrum", "tail", "pp")


def feature(shape, length, random):
    """A factor for ℓ from 0, of a random size, place and width."""
    ell = np.arange(length)

    def between(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    size, place, period = between(1e-4, 0.9), between(3, length - 1), between(2, 150)
    wave = np.cos(2 * np.pi * ell / period + random.uniform(0, 2 * np.pi))
    return (
        1
        + {
            "ripple": size * wave,
            "chirp": size * np.sin(between(5, 1000) * np.log(ell + 1.0)),
            "packet": size * wave * np.exp(-(((ell - place) / between(10, 500)) ** 2)),
            "spike": between(1e-3, 1e3) * (ell == int(place)),
            "step": size * random.choice([-1, 1, 10]) * (ell > place),
            "bump": 10 * size * np.exp(-(((ell - place) / between(1, 40)) ** 2)),
            "noise": size * random.uniform(-1, 1, length),
            "cut": -1.0 * (ell > max(place, length / 3)),
        }[shape]
    )


def random_case(sky, seed):
    """A label, unlensed spectra with ``pp``, and lmax."""
    random = np.random.default_rng(seed)
    shape, place = SHAPES[seed % len(SHAPES)], PLACES[seed // len(SHAPES) % len(PLACES)]
    lmax = int(random.choice([150, 600, 1200, 2000, 2500, 3500]))
    length = lmax + int(random.choice([300, 1500]))
    spectra = {name: values[:length].copy() for name, values in sky.items() if name != "ell"}
    spectra["pp"] *= random.choice([0.3, 1, 1, 2, 3])
    factor = feature(shape, length, random)
    if place == "tail":
        factor[: lmax + 1] = 1
    for name in {"pp": ["pp"], "one spectrum": [random.choice(["tt", "ee"])]}.get(place, NAMES):
        spectra[name] *= factor
    if place == "one spectrum":
        spectra["te"] *= np.sqrt(factor)
    return f"{shape} in {place}", spectra, lmax


def worst(found, exact, lensed, allowance=1.0):
    """The largest error in TT, EE and TE over the lensed spectrum, which for TE is √(TT·EE)."""
    sizes = {**lensed, "te": np.sqrt(np.abs(lensed["tt"] * lensed["ee"]))}
    errors = [np.abs(found[n] - exact[n])[2:] / np.abs(sizes[n] * allowance)[2:] for n in NAMES[:3]]
    return float(np.max(errors))


def timed(call):
    call()
    start = time.process_time()
    return call(), time.process_time() - start


def compare(spectra, lmax):
    """The errors of `lens` and `delens`, the latter over the noise's growth, and their times."""
    pp, options = spectra["pp"], {"lmax": lmax}
    lensed = lens(spectra, pp, **options)
    growth = LensingKernel(pp, **options).noise_amplification()
    forward, forward_time = timed(lambda: lens(spectra, pp, smooth=True, **options))
    try:
        back, back_time = timed(lambda: delens(lensed, pp, tail=spectra, smooth=True, **options))
    except InputError as refusal:
        # A strong feature in pp can erase so much that no delensing converges. A refusal adds
        # no error, and has no time.
        print(f"Refused: {refusal}")
        return worst(forward, lensed, lensed), 0.0, 1000 * forward_time, np.nan
    unlensed = {name: spectra[name][: lmax + 1] for name in NAMES}
    errors = worst(forward, lensed, lensed), worst(back, unlensed, lensed, growth)
    return (*errors, 1000 * forward_time, 1000 * back_time)


def main():
    warnings.simplefilter("ignore")
    sky = extend_spectra(camb_sky("planck2018", 3000).unlensed, 5000)
    print(f"{'lmax 2500':<28}{'lens':>9}{'delens':>9}{'lens':>10}{'delens':>10}")
    ell = np.arange(4001)
    for size, period in [
        (0, 1),
        (1e-3, 15),
        (0.01, 44),
        (0.01, 15),
        (0.1, 44),
        (0.5, 15),
        (0.5, 3),
    ]:
        ripple = 1 + size * np.sin(2 * np.pi * ell / period)
        spectra = {"pp": sky["pp"][:4001], **{n: sky[n][:4001] * ripple for n in NAMES}}
        label = f"{100 * size:g}% ripple, period {period}" if size else "ΛCDM"
        print("{:<28}{:9.1e}{:9.1e}{:7.1f} ms{:7.1f} ms".format(label, *compare(spectra, 2500)))
    found = {}
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 640):
        label, *case = random_case(sky, seed)
        found.setdefault(label.split()[0], []).append(compare(*case))
    print("The largest errors and the median times of random cases:")
    for shape, rows in found.items():
        numbers = (*np.max(rows, axis=0)[:2], *np.nanmedian(rows, axis=0)[2:])
        print("{:<28}{:9.1e}{:9.1e}{:7.1f} ms{:7.1f} ms".format(shape, *numbers))


if __name__ == "__main__":
    main()
