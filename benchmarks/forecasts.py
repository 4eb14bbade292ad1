"""Forecasts beside published ones, and what the plain residual gets wrong.

python benchmarks/forecasts.py simons           SO's search for r, and variants of it
python benchmarks/forecasts.py residual         the plain residual against filtered delensing
python benchmarks/forecasts.py hdfisher DATA    forecast_so.yaml and forecast_s4.yaml
python benchmarks/forecasts.py bands            the first of those in hdfisher's wide bands
python benchmarks/forecasts.py choices          forecast_s4.yaml with other filters and covariance

DATA is the folder that the tests take as COBAYA_DELENS_TEST_DATA.
"""

import json
import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
from cobaya.yaml import yaml_load_file

import cobaya_delens as cd
from cobaya_delens.instruments.named import merged
from cobaya_delens.maps.covariance import band_windows
from cobaya_delens.runs.forecast_report import RECOMBINATION_BUMP

YAMLS = Path(__file__).parent.parent / "yamls"
NO_FOREGROUNDS = {"deproject": None, "foregrounds": False}
#: The changes to the large telescope's survey, and to the small telescopes' maps.
SIMONS = {
    "As in the example": ({}, {}),
    "No outside tracers": ({"tracers": None}, {}),
    "The large telescope's goal noise": ({"channels": "so_lat_goal"}, {}),
    "The noise of E is not remapped": ({"remap_noise": False}, {}),
    "No deprojection": ({}, {"deproject": None}),
    "No foregrounds in the B modes": ({}, NO_FOREGROUNDS),
    "Nor pessimistic 1/f noise": ({}, {**NO_FOREGROUNDS, "channels": "so_sat_optimistic"}),
}
#: hdfisher's noise is that of two channels, at 2.2 and 1.4 arcmin, with these depths.
HDFISHER_DEPTHS = {"so": (5.8, 6.3), "s4": (2, 2)}
HDFISHER_EDGES = np.r_[40, 80, 125:2025:50, 2025:2525:100, 2525:3125:200, 3125:4326:400, 4800]
FORECAST = "cobaya_delens.Forecast"


def forecast(name, survey, likelihood=None):
    """The result of an example with changes to its survey and likelihoods, and its errors."""
    info = yaml_load_file(str(YAMLS / f"forecast_{name}.yaml"))
    changes = {"theory": {"cobaya_delens.PartialLensing": {"survey": survey}}}
    info = merged(
        info, {**changes, "likelihood": likelihood or {}, "sampler": None, "output": None}
    )
    result = cd.fisher_forecast(info)
    return result, {case: result.errors(case) for case in result.fisher.matrices}


def simons():
    print(f"{'':<36}{'B left':>8}{'σ(r) lensed':>13}{'delensed':>10}{'unlensed':>10}")
    for label, (survey, maps) in SIMONS.items():
        result, errors = forecast("so_r", survey, {"small_telescopes": {"maps": maps}})
        (small,), (first, last) = result.patches, RECOMBINATION_BUMP
        left = small.b_modes_left(small.delensing.maps["delensed"])[first : last + 1].mean()
        columns = "".join(f"{each['r']:>10.5f}" for each in errors.values())
        print(f"{label:<36}{left:>8.3f}   {columns}", flush=True)


def residual():
    unlensed, used = cd.camb_sky("planck2018", 4000).unlensed, slice(30, 2001)
    pp = unlensed["pp"]
    for survey in {"noise_t": 1, "beam": 1.4}, {"noise_t": 33, "noise_p": 56, "beam": 7}:
        noise = cd.white_noise(len(pp) - 1, **survey)
        curve = cd.iterated_reconstruction_noise(unlensed, pp, noise, lmin=30, lmax=3000)
        maps = cd.delens_maps(unlensed, pp, noise, reconstruction=curve, lmax=2000)
        plain = cd.lens(unlensed, cd.residual_potential(pp, noise=curve), lmax=2000)
        for name in ("tt", "te", "ee", "bb"):
            size = np.sqrt(maps[2 * name[0]][used] * maps[2 * name[1]][used])
            print(survey, name, f"{np.max(np.abs(plain[name] - maps[name])[used] / size):.1e}")


def as_hdfisher(name):
    channels = {"nu": [90, 150], "beam": [2.2, 1.4], "depth": list(HDFISHER_DEPTHS[name])}
    survey = {"noise_t": None, "beam": None, "channels": channels, "foregrounds": False}
    return {**survey, "remap_noise": False}


def hdfisher(data):
    """With its noise and its convention: the plain residual has no remapped noise either."""
    path = Path(data, "reference/map_delensing/hdfisher_sigmas.json")
    published = json.loads(path.read_text())
    for name in HDFISHER_DEPTHS:
        start = time.perf_counter()
        ours = forecast(name, as_hdfisher(name))[1]["delensed"]
        print(f"{name}, in {time.perf_counter() - start:.0f} s: ours, hdfisher's, and their ratio")
        theirs = published[f"{name}_fsky0pt6_lmin30lmax5000lmaxTT3000Lmax3000_delensed"]
        for parameter, error in ours.items():
            other = theirs[parameter.removesuffix("_MC_100")]
            print(f"  {parameter:<14}{error:>10.3g}{other:>10.3g}{error / other:>7.2f}", flush=True)


def show(label, errors):
    print(f"{label:<36}", *(f"{name} {error:.3g}" for name, error in errors.items()), flush=True)


def bands():
    def windows(ranges, _):
        return {
            name: band_windows(
                np.unique(np.r_[0, HDFISHER_EDGES, 10**4].clip(first, last + 1)), name
            )
            for name, (first, last) in ranges.items()
        }

    # The cache knows bands by their bin_width, so these get one that nothing else has.
    with patch("cobaya_delens.components.forecast.forecast_windows", windows):
        _, errors = forecast("so", as_hdfisher("so"), {FORECAST: {"bin_width": 10**6}})
    show("SO in hdfisher's bands", errors["delensed"])


def choices():
    for label, changes in {
        "As in the example": ({}, {}),
        "Gaussian covariance": ({}, {FORECAST: {"covariance": "gaussian"}}),
        "Filters recomputed": ({"fixed_filters": False}, {}),
    }.items():
        errors = forecast("s4", *changes)[1]
        for case in "lensed", "delensed":
            show(f"{label}, {case}", errors[case])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simons, residual, hdfisher, bands, choices)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
