"""The lensing covariance, against FisherLens, class_delens, finite differences and lensed maps."""

import numpy as np
import pytest
from scipy import sparse

from cobaya_delens import InputError, lensing_covariance, white_noise
from cobaya_delens.base.spectra import SpectrumSet
from cobaya_delens.base.units import potential_factor
from cobaya_delens.maps import covariance
from cobaya_delens.maps.covariance import assemble, band_windows
from cobaya_delens.maps.delensing import Filters, MapTerm, lens_terms, model_filters
from cobaya_delens.maps.derivatives import Derivatives, band_derivatives

NAMES = ["tt", "te", "ee", "bb"]
NOISE = white_noise(700, noise_t=20, beam=20)
EDGES = np.array([2, 3, 10, 50, 51, 120, 300, 301, 450])


def in_correlation_units(found, expected):
    scale = np.sqrt(np.diag(expected))
    return np.max(np.abs(found - expected) / np.outer(scale, scale))


def test_assembly_is_fisherlens(reference):
    peer = reference("fisherlens_covariance")
    total = {name: c + peer.noise().get(name, 0) for name, c in peer.spectra("lensed").items()}
    total["pp"] = peer["dd"] + peer["noise_dd"]
    pairs = [(a, x) for a in NAMES for x in NAMES if f"d{a}_dunlensed_{x}" in peer]
    kernels = {(a, x): peer[f"d{a}_dunlensed_{x}"][2:] for a, x in pairs}
    derivatives = Derivatives(
        {a: peer[f"d{a}_ddd"][2:] * [[[1]], [[0]], [[0]]] for a in NAMES}, kernels, kernels
    )
    windows = dict.fromkeys([*NAMES, "pp"], sparse.csr_array(np.identity(101)[2:]))
    unlensed = peer.spectra("unlensed")
    found = assemble(
        windows, total, unlensed, peer["dd"], derivatives, np.arange(2, 101), 0 * peer["dd"]
    )
    assert in_correlation_units(found, peer["cov"]) < 1e-12


@pytest.mark.parametrize("is_delensed", [False, True])
def test_derivatives_are_finite_differences(toy, is_delensed):
    unlensed, pp = SpectrumSet.of(toy[0]), toy[1]
    filters = model_filters(unlensed, pp, NOISE, pp / 3 if is_delensed else pp + np.inf)
    windows = {name: band_windows(EDGES, name) for name in NAMES}
    found = band_derivatives(unlensed, pp, filters.terms(pp, NAMES), windows, np.array([2]))

    def bands(spectra, potential):
        maps = lens_terms(
            SpectrumSet.of(spectra), filters.terms(potential, NAMES), EDGES[-1] - 1, smooth=False
        )
        return {name: windows[name] @ maps[name] for name in NAMES}

    for big in (3, 40, 301):
        step = 0.5 * pp[big] * (np.arange(701) == big)
        more, less = bands(unlensed, pp + step), bands(unlensed, pp - step)
        for name in NAMES:
            expected = (more[name] - less[name]) / pp[big]
            assert np.abs(found.potential[name][0, :, big] - expected).max() < 1e-3 * max(
                abs(expected)
            )
    for source in NAMES:
        bump = unlensed[source] * np.cos(np.arange(701.0) ** 2)
        more, less = (bands({n: s * bump * (n == source) for n in NAMES}, pp) for s in (0.5, -0.5))
        expected = {name: more[name] - less[name] for name in NAMES}
        for name in (a for a, x in found.unlensed if x == source):
            difference = found.unlensed[name, source] @ bump - expected[name]
            assert np.abs(difference).max() < 1e-4 * np.abs(expected[name]).max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lensed", "delensed"])
def test_derivatives_of_tt_and_te_are_class_delens(reference, kind):
    """Its derivatives of EE and BB are wrong, and so are no reference."""
    peer = reference("class_delens_B_derivatives")
    unlensed, pp, nodes = peer.spectra("unlensed"), peer["pp"], peer["nodes"].astype(int)
    terms = [MapTerm.of_lensing(NAMES, pp)]
    if kind == "delensed":
        # Its filters come from its own lensed spectra, which are splined between the nodes.
        lensed = {name: np.pad(c, (0, 500), "edge") for name, c in peer.spectra("lensed").items()}
        terms = Filters.of(lensed, pp, peer.noise(), peer["N0_mv"], "polarisation", False).terms(
            pp, NAMES
        )
    cut = {name: c * (np.arange(len(c)) <= 2000) for name, c in unlensed.items()}
    nodes = nodes[nodes <= 1900]
    windows = dict.fromkeys(("tt", "te"), sparse.csr_array(np.identity(2001)[nodes]))
    found = band_derivatives(SpectrumSet.of(cut), pp, terms, windows, np.array([2])).potential
    for name in windows:
        expected = peer[f"d{kind}_{name}_dpp"][: len(nodes), : len(nodes)]
        worst = np.max(np.abs(found[name][0][:, nodes] - expected) / np.abs(expected).max(axis=0))
        assert worst < 2e-3


@pytest.mark.slow
def test_b_modes_scatter_as_on_lensed_maps(reference):
    maps = reference("lensed_maps", ".")
    found = lensing_covariance(maps.spectra("unlensed"), maps["pp"], maps["edges"], spectra="bb")
    bands, skies = maps["lensed"][:, 2], len(maps["lensed"])
    measured, weights = np.cov(bands.T), np.diff(maps["edges"] ** 2) / bands.mean(axis=0)
    ratio = weights @ measured @ weights / (weights @ found @ weights)
    scale, pairs = np.sqrt(np.diag(found)), np.triu_indices(len(found), 1)
    correlations = (found / np.outer(scale, scale))[pairs]
    assert ratio == pytest.approx(1, abs=3 * np.sqrt(2 / skies))
    assert np.diag(measured) == pytest.approx(np.diag(found), rel=3.5 * np.sqrt(2 / skies))
    assert correlations.mean() == pytest.approx(np.corrcoef(bands.T)[pairs].mean(), rel=0.25)
    assert np.corrcoef(bands.T)[pairs] == pytest.approx(correlations, abs=3.5 / np.sqrt(skies))


def test_delensed_maps_scatter_as_if_lensed_by_the_residual_alone(toy):
    """The residual of a Wiener filter is a Gaussian field, and is independent of its input."""
    unlensed, pp = toy
    options, count = {"spectra": ["ee", "bb", "pp"], "reconstruction": pp / 2}, 2 * (len(EDGES) - 1)
    found = lensing_covariance(unlensed, pp, EDGES, **options)
    expected = lensing_covariance(unlensed, pp / 3, EDGES, spectra=["ee", "bb"])
    assert in_correlation_units(found[:count, :count], expected) < 1e-6
    errors = np.sqrt(np.diag(found))
    assert np.abs(found / np.outer(errors, errors))[:count, count:].max() < 1e-9
    of_fisherlens = lensing_covariance(unlensed, pp, EDGES, remap_noise=False, **options)
    assert of_fisherlens[count - 3, count - 4] < 0.8 * found[count - 3, count - 4]


def test_sampling_the_variance_in_ell_loses_nothing(toy, monkeypatch):
    noise = {name: np.where(np.arange(701) < 205, np.inf, c / 100) for name, c in NOISE.items()}
    options = {"spectra": NAMES, "noise": noise, "reconstruction": toy[1]}
    found = lensing_covariance(*toy, np.arange(205, 400, 3), **options)
    monkeypatch.setattr(covariance, "_SAMPLING", 1)
    expected = lensing_covariance(*toy, np.arange(205, 400, 3), **options)
    assert in_correlation_units(found, expected) < 1e-3
    assert np.linalg.eigvalsh(found / np.sqrt(np.outer(np.diag(found), np.diag(found))))[0] > 0


def test_order_units_noise_and_fsky(toy):
    unlensed, pp = toy
    edges, ell = [100, 101, 102], np.array([100, 101])
    found = lensing_covariance(
        unlensed,
        pp,
        edges,
        spectra=["pp", "bb", "tt"],
        noise=NOISE,
        reconstruction=2 * pp,
        fsky=0.5,
    )
    potential = 3 * pp[ell] * potential_factor(ell, "deflection_dl")
    assert found[:2, :2] == pytest.approx(
        np.diag(4 * potential**2 / (2 * ell + 1)), rel=1e-12, abs=0
    )
    tt = (unlensed["tt"] + NOISE["tt"])[ell] * ell * (ell + 1) / (2 * np.pi)
    assert np.diag(found)[4:] == pytest.approx(4 * tt**2 / (2 * ell + 1), rel=0.03)
    assert (found[:2, 2:4] > 0).all()
    alone = lensing_covariance(unlensed, pp, edges, spectra="pp", pp_noise=2 * pp, fsky=0.5)
    assert alone == pytest.approx(found[:2, :2], rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": [30, 30, 60]}, "band is empty"),
        ({"edges": [30, 900]}, "too short"),
        ({"spectra": ["tt", "kk"]}, "Unknown spectrum"),
        ({"spectra": ["pp", "pp"]}, "twice"),
        ({"fsky": 40}, "fsky"),
        ({"noise": white_noise(50, noise_t=1, beam=1)}, "too short"),
        ({"spectra": "pp", "reconstruction": np.full(40, 1e-13)}, "has ended at ℓ=40"),
    ],
)
def test_bad_input_is_refused(toy, options, message):
    with pytest.raises(InputError, match=message):
        lensing_covariance(*toy, **{"edges": [30, 60], "spectra": ["tt"], **options})
