"""Masked values, arrays that start at ℓ=2 and swapped columns, in every public function."""

from itertools import permutations

import numpy as np
import pytest
from support import CAMB_ORDER

import cobaya_delens as cd
from cobaya_delens import AccuracyWarning, InputError
from cobaya_delens.base.spectra import warn_if_shifted, warn_of_slips
from cobaya_delens.errors import warnings_to

ELL = np.arange(1001)
FIRST = np.arange(2, 280, 20)
WINDOWS = cd.tophat_windows(FIRST, FIRST + 19)
NOISE = cd.white_noise(1000, noise_t=10, beam=5)


@pytest.fixture(scope="module")
def sky(planck):
    return {name: planck.unlensed[name][:1001] for name in CAMB_ORDER}


@pytest.fixture(scope="module")
def pp(planck):
    return planck.unlensed["pp"][:1001]


@pytest.fixture(scope="module")
def bands(planck):
    values = WINDOWS @ planck.lensed["ee"][: WINDOWS.shape[1]]
    return cd.Bandpowers({"ee": WINDOWS}, FIRST + 9.5, values, np.diag(values))


def potential_bands(**changes):
    given = {"lmin": [8, 41], "lmax": [40, 90], "ell": None, "values": [1e-7, 1e-7]}
    return cd.PotentialBandpowers(**{**given, "covariance": 1e-16 * np.identity(2), **changes})


def masked(values):
    """Only the mask is wrong with it: the value underneath is still the right one."""
    array = np.ma.array(values, dtype=float, copy=True)
    array[(1,) * array.ndim] = np.ma.masked
    return array


def messages(call, *arguments):
    heard = []
    with warnings_to(heard.append):
        call(*arguments)
    return " ".join(map(str, heard))


@pytest.fixture(scope="module")
def takes_spectra(sky, pp, bands):
    kernel, delensed = cd.LensingKernel(pp, 300), cd.delens_bandpowers(bands, pp, tail=sky)
    return {
        "lens": lambda s: cd.lens(s, pp, lmax=300),
        "delens": lambda s: cd.delens(s, pp, tail=None, lmax=300),
        "tail": lambda s: kernel.delens(sky, tail=s),
        "derivative": lambda s: kernel.potential_derivative(s, windows=WINDOWS[:1, :]),
        "extend": lambda s: cd.extend_spectra(s, 900),
        "template": lambda s: cd.extend_spectra(sky, 900, template=s),
        "bin": bands.bin,
        "delens bands": lambda s: cd.delens_bandpowers(bands, pp, tail=s),
        "chi2": delensed.chi2,
        "maps": lambda s: cd.delens_maps(s, pp, None, reconstruction=pp, lmax=300),
        "covariance": lambda s: cd.lensing_covariance(s, pp, [100, 200], spectra="tt"),
        "reconstruction": lambda s: cd.reconstruction_noise(s, NOISE, estimator="tt", lmax=300),
    }


def test_every_function_reports_each_slip_in_its_spectra(sky, takes_spectra):
    shifted = {name: values[2:] for name, values in sky.items()}
    swapped = {**sky, "te": sky["bb"], "bb": sky["te"]}
    for name, call in takes_spectra.items():
        assert "seem" not in messages(call, sky), name
        assert "seems to start at ℓ=2" in messages(call, shifted), name
        assert "seem to be swapped" in messages(call, swapped), name
        with pytest.raises(InputError, match=r"\['te'\] has masked entries"):
            call({**sky, "te": masked(sky["te"])})


def test_every_function_reports_each_slip_in_a_potential(sky, pp, bands):
    for call in (
        lambda p: cd.lens(sky, p, lmax=300),
        lambda p: cd.delens(sky, p, tail=None, lmax=300),
        lambda p: cd.LensingKernel(p, 300),
        lambda p: cd.residual_potential(p),
        lambda p: cd.residual_potential(pp, noise=p),
        lambda p: cd.extend_spectra({"pp": p}, 2000),
        lambda p: cd.delens_bandpowers(bands, p, tail=sky),
        lambda p: cd.delens_maps(sky, pp, None, reconstruction=p, lmax=300),
        potential_bands().bin,
    ):
        assert "seems to start at ℓ=2" in messages(call, pp[2:])
        with pytest.raises(InputError, match="has masked entries"):
            call(masked(pp))


def test_no_other_argument_loses_its_mask(sky, pp, bands):
    kernel, dense = cd.LensingKernel(pp, 300), WINDOWS.toarray()
    k, z, power = np.geomspace(1e-4, 10, 9), np.array([0, 1, 10, 1000]), np.ones((4, 9))

    def distance(z):
        return 14000 * (1 - (1 + z) ** -0.5)

    for call in (
        lambda: cd.residual_potential(pp, efficiency=masked(np.zeros(9))),
        lambda: cd.reconstruction_noise(sky, {**NOISE, "tt": masked(NOISE["tt"])}),
        lambda: kernel.unlensed_derivative(windows=masked(dense)),
        lambda: kernel.unlensed_derivative(windows=list(masked(dense))),
        lambda: kernel.delensed_covariance(masked(np.ones(301))),
        lambda: cd.lens({"tt": list(masked(sky["tt"]))}, pp),
        lambda: cd.limber_potential(k, z, masked(power), distance, 14000, 100),
        lambda: cd.limber_potential(
            k, z, power, lambda z: np.ma.masked_less(distance(z), 99), 14000, 100
        ),
        lambda: cd.tophat_windows(masked(FIRST), FIRST + 19),
        lambda: cd.Bandpowers({"ee": masked(dense)}, bands.ell, bands.values, bands.covariance),
        lambda: cd.Bandpowers(bands.windows, bands.ell, masked(bands.values), bands.covariance),
        lambda: cd.Bandpowers(bands.windows, bands.ell, bands.values, masked(bands.covariance)),
        lambda: potential_bands(foreground=masked([0, 0])),
    ):
        with pytest.raises(InputError, match="has masked entries"):
            call()


def test_a_masked_array_with_nothing_masked_is_a_plain_one(sky, pp):
    found = cd.lens({"tt": np.ma.masked_invalid(sky["tt"])}, np.ma.array(pp), lmax=300)
    np.testing.assert_equal(found, cd.lens({"tt": sky["tt"]}, pp, lmax=300))


def measured(sky, seed):
    """One sky with noise of 30 μK arcmin, whose mean has been subtracted."""
    random, noise = np.random.default_rng(seed), cd.white_noise(1000, noise_t=30, beam=5)
    total = {name: sky[name] + noise[name] for name in noise}
    total["te"] = np.sqrt((total["tt"] * total["ee"] + sky["te"] ** 2) / 2)
    return {name: sky[name] + random.normal(0, total[name] / np.sqrt(ELL + 0.5)) for name in sky}


@pytest.mark.parametrize("kind", ["lensed", "unlensed", "in kelvin", "short", "stretched", "noisy"])
def test_every_wrong_order_of_the_columns_is_reported(planck, sky, kind):
    right = {
        "lensed": planck.lensed,
        "unlensed": sky,
        "in kelvin": {name: 1e-12 * values for name, values in sky.items()},
        "short": {name: values[:301] for name, values in sky.items()},
        "stretched": {name: np.interp(1.06 * ELL, ELL, values) for name, values in sky.items()},
        "noisy": measured(sky, 0),
    }[kind]
    for order in permutations(CAMB_ORDER):
        given = {name: right[other] for name, other in zip(CAMB_ORDER, order, strict=True)}
        assert ("swapped" in messages(warn_of_slips, given, "given")) == (order != CAMB_ORDER), (
            order
        )


def test_bb_that_is_read_as_te_is_reported_with_no_bb_given(planck):
    given = {"tt": planck.lensed["tt"], "ee": planck.lensed["ee"], "te": planck.lensed["bb"]}
    with pytest.warns(AccuracyWarning, match="te is small and positive"):
        warn_of_slips(given, "given")


@pytest.mark.parametrize("name", ["tt", "te", "ee", "pp"])
def test_each_spectrum_alone_shows_that_it_starts_at_two(planck, name):
    with pytest.warns(AccuracyWarning, match="Put two zeros in front"):
        warn_of_slips({name: planck.unlensed[name][2:]}, "given")


def test_the_measured_sky_shows_that_it_starts_at_two(data_dir):
    for path in (*data_dir.glob("planck/*TT-full*"), *data_dir.glob("wmap/wmap_tt_*")):
        tt = cd.read_spectra(path)["tt"]
        warn_of_slips({"tt": tt}, "given")
        with pytest.warns(AccuracyWarning, match="start at ℓ=2"):
            warn_of_slips({"tt": tt[2:]}, "given")


def test_valid_input_raises_no_alarm(planck, sky, pp):
    lensed = {name: planck.lensed[name][:1001] for name in CAMB_ORDER}
    red_noise = 1e-5 * (1 + (np.maximum(ELL, 1) / 700) ** -1.4)
    toys = [np.ones(1001), red_noise, 1 / (ELL + 1.0) ** 2, 1 / (ELL + 10.0) ** 2, np.cos(ELL / 50)]
    toys += [1 / (1 + ELL * (ELL + 1) / (2 * np.pi)), 1 / (ELL + 5.0) ** 2]
    for given in (
        NOISE,
        {name: lensed[name] + NOISE.get(name, 0) for name in lensed},
        {name: -values for name, values in lensed.items()},
        {name: lensed[name] - sky[name] for name in lensed},
        {**lensed, "te": -lensed["te"]},
        {**lensed, "te": 0 * ELL, "tt": 0 * ELL},
        {**lensed, "bb": -lensed["bb"]},
        {**lensed, "bb": 1e-4 * lensed["te"]},
        {**lensed, "tt": np.append([1e6, 1e4], lensed["tt"][2:])},
        {**lensed, "tt": np.append([0, 3e3], lensed["tt"][2:])},
        {**lensed, "ee": np.where(ELL < 600, np.nan, lensed["ee"])},
        *(measured(lensed, seed) for seed in range(200)),
        *(dict.fromkeys(CAMB_ORDER, toy) for toy in toys),
    ):
        assert not messages(warn_of_slips, given, "given")
    for toy in pp, np.ones(99), 1 / (ELL + 1.0) ** 4, 1 / (ELL + 10.0) ** 4, np.full(99, np.inf):
        warn_if_shifted(toy, "pp", is_potential=True)
