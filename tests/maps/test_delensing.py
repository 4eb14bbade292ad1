"""Filtered delensing, against class_delens and in its limits."""

import numpy as np
import pytest
from support import error

from cobaya_delens import InputError, delens_maps, lens, residual_potential, white_noise
from cobaya_delens.base.units import potential_factor

NOISE = white_noise(700, noise_t=30, beam=20)
NAMES = ("tt", "te", "ee", "bb")


@pytest.mark.slow
@pytest.mark.parametrize("survey", "BC")
def test_spectra_are_class_delens(reference, survey):
    sky = reference(f"class_delens_{survey}")
    found = delens_maps(
        sky.spectra("unlensed", 4000),
        sky["pp"],
        sky.noise(),
        reconstruction=sky["Niter_mv"],
        lmax=2000,
        te_filter="polarisation",
        remap_noise=False,
    )
    for name in NAMES:
        assert error(found, sky.spectra("delensed"), name) < 1e-4


@pytest.mark.parametrize("noise", [None, white_noise(700, noise_t=0, beam=0)])
@pytest.mark.filterwarnings("ignore:.*carries power down")
def test_without_filters_it_is_the_residual(toy, noise):
    unlensed, pp = toy
    found = delens_maps(unlensed, pp, noise, reconstruction=pp[:400] * 2)
    expected = lens(unlensed, residual_potential(pp, noise=pp[:400] * 2))
    assert max(error(found, expected, name) for name in NAMES) < 1e-7


@pytest.mark.parametrize("stand_in", [np.inf, 1e30])
@pytest.mark.filterwarnings("ignore:.*carries power down")
def test_without_a_reconstruction_it_is_the_lensed_sky(toy, stand_in):
    found = delens_maps(*toy, NOISE, reconstruction=np.full(701, stand_in))
    assert max(error(found, lens(*toy), name) for name in NAMES) < 1e-7


@pytest.mark.filterwarnings("ignore:.*carries power down")
def test_te_has_each_fields_own_filter(toy):
    """With T unobserved, only E is remapped, so TE must differ from both limits."""
    unlensed, pp = toy
    noise = {"tt": np.full(701, np.inf), "ee": np.zeros(701)}
    found = delens_maps(unlensed, pp, noise, reconstruction=0 * pp)
    # A lensed T against a perfectly delensed E keeps only the part of T that has not moved.
    ell = np.arange(701)
    deflection = np.sum((2 * ell + 1) * ell * (ell + 1) * pp) / (4 * np.pi)
    kept = np.exp(-ell * (ell + 1) * deflection / 4)
    assert found["te"] == pytest.approx(unlensed["te"] * kept, rel=1e-9)
    assert error(found, lens(unlensed, pp), "tt") < 1e-7
    shared = delens_maps(unlensed, pp, noise, reconstruction=0 * pp, te_filter="polarisation")
    assert shared["te"] == pytest.approx(unlensed["te"], rel=1e-9)


def test_where_a_noise_curve_ends_leaves_no_edge(toy):
    options = {"reconstruction": toy[1], "lmax": 300}
    found = delens_maps(*toy, {name: curve[:301] for name, curve in NOISE.items()}, **options)
    expected = delens_maps(*toy, NOISE, **options)
    assert max(error(found, expected, name) for name in NAMES) < 1e-9


@pytest.mark.filterwarnings("ignore:.*carries power down")
def test_one_spectrum_alone_is_the_same(toy):
    unlensed, pp = toy
    whole = delens_maps(unlensed, pp, NOISE, reconstruction=pp)
    alone = delens_maps({"tt": unlensed["tt"]}, pp, {"tt": NOISE["tt"]}, reconstruction=pp)
    assert alone.keys() == {"ell", "tt"}
    assert error(alone, whole, "tt") < 1e-9


@pytest.mark.parametrize("convention", ["kappa", "deflection", "deflection_dl", "phi_dl"])
@pytest.mark.parametrize("name", ["B", "C"])
def test_a_reconstruction_with_ell_factors_is_refused(reference, toy, name, convention):
    sky = reference(f"class_delens_{name}")
    for estimator in ("mv", "tt", "tb"):
        delens_maps(*toy, None, reconstruction=sky[f"N0_{estimator}"], lmax=10, smooth=True)
    wrong = sky["N0_mv"] * potential_factor(np.arange(4001), convention)
    with pytest.raises(InputError, match="ℓ factors"):
        delens_maps(*toy, NOISE, reconstruction=wrong)


def test_bad_input_is_refused(toy):
    unlensed, pp = toy
    for options, message in [
        ({"reconstruction": -pp}, "negative at L=2"),
        ({"reconstruction": pp * np.nan}, "NaN at L=2"),
        ({"reconstruction": [1.0]}, "too short"),
        ({"reconstruction": pp[:100] / 2}, "ends at L=99, where it is still below"),
        ({"reconstruction": np.pad(pp[:100], (0, 600))}, "zeros from L=100"),
        ({"reconstruction": pp, "te_filter": "t"}, "Unknown te_filter"),
        ({"reconstruction": pp, "lmax": 650}, "too short"),
    ]:
        with pytest.raises(InputError, match=message):
            delens_maps(unlensed, pp, white_noise(600, noise_t=1, beam=1), **options)
    with pytest.raises(InputError, match="no ee or tt"):
        delens_maps({"te": unlensed["te"]}, pp, NOISE, reconstruction=pp)
