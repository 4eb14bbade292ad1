"""Delensing with noisy E modes and outside tracers, against flat-sky maps and the reference."""

import json

import numpy as np
import pytest
from scipy import ndimage

from cobaya_delens import (
    InputError,
    delens_maps,
    iterated_reconstruction_noise,
    lens,
    reconstruction_noise,
    survey_noise,
    white_noise,
)
from cobaya_delens.base.units import to_dl


class FlatSky:
    """A periodic patch of 30°, on which Q + iU is remapped by splines."""

    SIZE, SIDE = 512, np.radians(30)

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        axis = 2 * np.pi * np.fft.fftfreq(self.SIZE, self.SIDE / self.SIZE)
        self.k = np.array(np.meshgrid(axis, axis, indexing="ij"))
        self.ell = np.hypot(*self.k)
        self.turn = np.exp(2j * np.arctan2(self.k[1], self.k[0]))

    def on_grid(self, spectrum):
        return np.interp(self.ell, np.arange(len(spectrum)), spectrum, right=0)

    def draw(self, spectrum):
        white = np.fft.fft2(self.random.normal(size=self.ell.shape))
        return white * np.sqrt(self.on_grid(spectrum)) * self.SIZE / self.SIDE

    def remapped(self, modes, potential):
        """``modes`` are those of E + iB."""
        shift = np.fft.ifft2(1j * self.k * potential).real * self.SIZE / self.SIDE
        places = np.indices(self.ell.shape) + shift
        moved = ndimage.map_coordinates(
            np.fft.ifft2(modes * self.turn), places, order=5, mode="grid-wrap"
        )
        return np.fft.fft2(moved) / self.turn

    def b_power(self, modes):
        b = np.fft.fft2(np.fft.ifft2(modes).imag)
        return np.mean(np.abs(b[(self.ell > 40) & (self.ell < 200)]) ** 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*carries power down")
def test_flat_sky_maps_lose_as_much_b_power(planck):
    ee, pp, g = planck.unlensed["ee"][:1501], planck.unlensed["pp"][:1501], 0.7
    noise, n_l = white_noise(1500, noise_t=33, noise_p=56, beam=7), pp * (1 / g - 1)
    ell = np.arange(1501)
    h = ee / (ee + noise["ee"])
    kept = h * np.exp(
        -ell * (ell + 1) * g * np.sum((2 * ell + 1) * ell * (ell + 1) * pp) / 16 / np.pi
    )
    powers = []
    for seed in range(12):
        sky = FlatSky(seed)
        potential = sky.draw(pp)
        lensed, found = sky.remapped(sky.draw(ee), potential), g * (potential + sky.draw(n_l))
        row = [sky.b_power(lensed)]
        for observed in (lensed + sky.draw(noise["ee"]), lensed):
            left = sky.on_grid(np.sqrt(1 - h**2 + kept**2) - kept) * observed
            row.append(sky.b_power(left + sky.remapped(sky.on_grid(h) * observed, -found)))
        powers.append(row)
    measured = np.sum(powers, axis=0)[1:] / np.sum(powers, axis=0)[0]
    unlensed = {"ee": ee, "bb": 0 * ee}
    ours = [
        delens_maps(unlensed, pp, noise, reconstruction=n_l, remap_noise=each)["bb"][40:200]
        for each in (True, False)
    ]
    expected = np.dot(ours, ell[40:200]) / (lens(unlensed, pp)["bb"][40:200] @ ell[40:200])
    assert expected[0] - expected[1] > 0.1
    assert measured == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_the_iteration_with_a_tracer_is_the_references(data_dir, reference_sky):
    reference = json.loads((data_dir / "reference/surveys/delensing.json").read_text())
    sky = {name: values[:4501] for name, values in reference_sky.unlensed.items()}
    pp, noise = sky["pp"], white_noise(4500, noise_t=6, noise_p=8.5, beam=1.4)
    table, big_l, ell = reference["tracer"], reference["L"], reference["l"]
    rho = np.interp(np.arange(4501), table["L"], table["rho"], left=0, right=0)
    internal = {}
    for case, tracer in (("without_tracer", 0 * rho), ("with_tracer", rho)):
        for remap_noise, key in ((True, "bb_left_noisy_e"), (False, "bb_left")):
            options = {"lmin": 30, "lmax": 3000, "remap_noise": remap_noise}
            n_l = iterated_reconstruction_noise(sky, pp, noise, tracer=tracer, **options)
            maps = delens_maps(
                sky, pp, noise, reconstruction=n_l, lmax=400, remap_noise=remap_noise
            )
            left = maps["bb"][ell] / lens(sky, pp, lmax=400)["bb"][ell]
            assert left == pytest.approx(reference[case][key], rel=0.015)
            assert n_l[big_l] == pytest.approx(reference[case]["N_combined"], rel=0.06, abs=0)
        of_tracer = tracer[big_l] ** 2 / (1 - tracer[big_l] ** 2) / pp[big_l]
        internal[case] = 1 / (1 / n_l[big_l] - of_tracer) / reference[case]["N_internal"]
    # This holds only if the tracer is inside the iteration.
    assert internal["with_tracer"] == pytest.approx(internal["without_tracer"], rel=0.006)


@pytest.mark.filterwarnings("ignore:.*carries power down")
def test_a_perfect_tracer_leaves_no_noise_and_an_impossible_one_is_refused(toy):
    noise = white_noise(700, noise_t=20, beam=20)
    n_l = iterated_reconstruction_noise(*toy, noise, lmax=400, tracer=np.ones(701))
    assert not n_l[2:].any()
    assert np.isfinite(delens_maps(*toy, noise, reconstruction=n_l)["bb"]).all()
    for value in (-0.1, 70, np.nan):
        with pytest.raises(InputError, match="between 0 and 1"):
            iterated_reconstruction_noise(*toy, noise, tracer=np.full(701, value))


@pytest.mark.parametrize("name", ["so_lat", "so_sat", "so_sat_optimistic", "litebird", "spt3g"])
@pytest.mark.parametrize("deproject", [(), ("dust", "synchrotron")])
@pytest.mark.parametrize(("first", "last"), [(2, 600), (100, 2000)])
def test_the_noise_of_an_ilc_is_ordinary_input(planck, name, deproject, first, last):
    noise = survey_noise(last, name, deproject=deproject)
    noise = {n: np.where(np.arange(last + 1) < first, np.inf, c) for n, c in noise.items()}
    assert np.isfinite(reconstruction_noise(planck.lensed, noise)[100])


@pytest.mark.parametrize("name", ["so_lat", "so_sat", "litebird", "spt3g"])
def test_but_not_with_the_ell_factor(planck, name):
    noise = to_dl(np.nan_to_num(survey_noise(1500, name, foregrounds=False)["ee"], posinf=0))
    with pytest.raises(InputError, match="ℓ factor"):
        reconstruction_noise(planck.lensed, {"ee": noise}, estimator="ee")


@pytest.mark.parametrize("huge", [1e2, 1e7, 1e300])
@pytest.mark.parametrize("seen", [(30, 2000), (300, 2000), (2, 1500), (80, 300)])
def test_a_huge_noise_stands_for_modes_that_are_not_observed(planck, huge, seen):
    white, ell = white_noise(2000, noise_t=6, beam=1.4), np.arange(2001)
    found, expected = (
        reconstruction_noise(
            planck.lensed,
            {n: np.where((ell < seen[0]) | (ell > seen[1]), value, c) for n, c in white.items()},
        )[100]
        for value in (huge, np.inf)
    )
    assert found == pytest.approx(expected, rel=1e-3 if huge > 1e6 else 0.1, abs=0)
