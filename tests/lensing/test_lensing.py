"""lens, delens and the kernels, against CAMB and CLASS."""

import warnings

import camb
import numpy as np
import pytest
from camb import correlations
from plain_sum import plain_change
from scipy import special
from support import ALL_ANGLES, CAMB_ORDER, IS_CAMB_1, PLANCK, error, python

from cobaya_delens import LensingKernel, delens, lens
from cobaya_delens.base.units import T_CMB_MUK, potential_factor, to_cl, to_dl
from cobaya_delens.models.cosmology import camb_sky, sky_of
from cobaya_delens.transforms.quadrature import small_angles


def camb_potential(pp):
    return pp * potential_factor(np.arange(len(pp)), "deflection_dl")


def test_lens_matches_camb_on_all_angles(planck):
    unlensed = {name: values[:2501] for name, values in planck.unlensed.items()}
    # B modes of their own, so that plus and minus differ.
    unlensed["bb"] = 1e-3 * unlensed["ee"]
    table = correlations.lensed_cls(
        np.column_stack([to_dl(unlensed[name]) for name in CAMB_ORDER]),
        camb_potential(unlensed["pp"]),
        lmax_lensed=2000,
        theta_max=None,
        sampling_factor=1.6,
    )
    expected = dict(zip(CAMB_ORDER, map(to_cl, table.T), strict=True))
    found = lens(unlensed, unlensed["pp"], lmax=2000)
    for name in ("tt", "ee", "te"):
        assert error(found, expected, name) < 1e-5
    assert error(found, expected, "bb", 30, 1000) < 5e-4


def test_matrices_match_cambs_derivatives(small):
    lmax = 150
    pp = 20 * small["pp"][: lmax + 1]
    expected = correlations.lensed_cl_derivative_unlensed(
        camb_potential(pp), lmax, theta_max=None, sampling_factor=3
    )
    kernel = LensingKernel(pp, lmax)
    factor = to_dl(np.ones(lmax + 1))[2:]
    plus, minus = kernel.matrix("plus"), kernel.matrix("minus")
    blocks = kernel.matrix("tt"), (plus + minus) / 2, (plus - minus) / 2, kernel.matrix("te")
    # CAMB drops the factor 1 + σ² of X_022, which is about 4/ℓ² of the polarised kernels.
    for row, (block, limit) in enumerate(zip(blocks, (1e-6, 1e-3, 4 / 30**2, 1e-3), strict=True)):
        ours = (block[2:, 2:] * factor[:, None] / factor)[28:, 28:]
        theirs = expected[row, 30:, 30:]
        assert np.abs(ours - theirs).max() < limit * np.abs(theirs).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"tau": 0.03},
        {"omk": -0.05},
        {"omk": 0.05},
        {"mnu": 1.5},
        {"As": 5e-9},
        {"As": 5e-10},
    ],
    ids=str,
)
def test_cambs_lensing_on_all_angles_is_undone(parameters):
    """The solver sees the unlensed spectra only above lmax."""
    sky = camb_sky(parameters, 2700, ALL_ANGLES)
    tail = {name: sky.unlensed[name] * (sky.unlensed["ell"] > 2500) for name in CAMB_ORDER}
    for smooth in False, True:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multiplies noise")
            if IS_CAMB_1:  # its own lensing uses a tail that is as short as that
                warnings.filterwarnings("ignore", ".*carries power down")
            found = delens(sky.lensed, sky.unlensed["pp"], tail=tail, lmax=2500, smooth=smooth)
        for name in ("tt", "ee", "te"):
            assert error(found, sky.unlensed, name) < (1e-3 if IS_CAMB_1 else 2e-4)
        assert error(found, sky.unlensed, "bb", 30, scale=sky.lensed) < (
            1e-2 if IS_CAMB_1 else 5e-3
        )


def read(path, columns, unit=1.0):
    """Read by hand, so that this check does not rest on read_spectra."""
    table = np.loadtxt(path)
    table = np.vstack([np.zeros((2, table.shape[1])), table[table[:, 0] >= 2]])
    return {name: unit * to_cl(table[:, column]) for column, name in enumerate(columns, 1)}


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("code", ["camb", "class"])
def test_delensing_published_pairs_returns_their_unlensed_spectra(data_dir, code, smooth):
    if code == "camb":
        lensed = read(data_dir / "codes/FFP10_wdipole_lensedCls.dat", CAMB_ORDER)
        unlensed = read(data_dir / "codes/FFP10_wdipole_lenspotentialCls.dat", (*CAMB_ORDER, "pp"))
        pp = to_cl(unlensed["pp"]) / (2 * np.pi)
    else:
        columns = ("tt", "ee", "te", "bb", "pp")
        lensed = read(data_dir / "codes/explanatory00_cl_lensed.dat", columns, T_CMB_MUK**2)
        unlensed = read(data_dir / "codes/explanatory00_cl.dat", columns, T_CMB_MUK**2)
        pp = unlensed["pp"] / T_CMB_MUK**2
    found = delens(lensed, pp, tail=unlensed, lmax=2000, smooth=smooth)
    for name in ("tt", "ee", "te"):
        assert error(found, unlensed, name) < 4e-4


@pytest.mark.parametrize("sky", ["full", "flat"])
def test_smooth_agrees_with_the_exact_sum(planck, sky):
    unlensed, pp = planck.unlensed, planck.unlensed["pp"]
    exact = lens(unlensed, pp, lmax=2500, sky=sky)
    quick = lens(unlensed, pp, lmax=2500, sky=sky, smooth=True)
    back = delens(exact, pp, tail=unlensed, sky=sky, smooth=True)
    for name in ("tt", "ee", "te"):
        assert error(quick, exact, name) < 5e-5
        assert error(back, unlensed, name) < 5e-5
    assert error(quick, exact, "bb") < 5e-4


def papers_flat_lensing(unlensed, angles, weights, lmax, second_order):
    """The paper's Bessel formulas, term by term. Unlensed BB is zero."""
    ell = unlensed["ell"].astype(float)
    j = {n: special.jv(n, np.outer(ell, angles)) for n in (0, 2, 4, 6, 8)}
    power = ell**3 * unlensed["pp"] / (2 * np.pi)
    damping = np.exp(-np.outer(ell**2, power @ (1 - j[0])) / 2)
    x = np.outer(ell**2, power @ j[2])
    xx = x**2 * second_order

    def lensed(name, n):
        terms = (1 + xx / 16) * j[n] + x / 4 * (j[abs(n - 2)] + j[n + 2])
        terms += xx / 32 * (j[abs(n - 4)] + j[n + 4])
        change = (ell * unlensed[name]) @ (damping * terms - j[n])
        return (unlensed[name] + j[n] @ (weights * change))[: lmax + 1]

    plus, minus = lensed("ee", 0), lensed("ee", 4)
    return {
        "tt": lensed("tt", 0),
        "te": lensed("te", 2),
        "ee": (plus + minus) / 2,
        "bb": (plus - minus) / 2,
    }


@pytest.mark.slow
def test_flat_sky_matches_cambs_and_differs_from_the_full_sky_as_expected(monkeypatch):
    monkeypatch.setattr(camb.config, "lensing_method", 2)
    settings = {"lmax": 2000, "lens_potential_accuracy": 1, "Accuracy.AccurateBB": True}
    sky = sky_of(camb.get_results(camb.set_params(**settings, **PLANCK)))
    flat = lens(sky.unlensed, sky.unlensed["pp"], lmax=1600, sky="flat")
    full = lens(sky.unlensed, sky.unlensed["pp"], lmax=1600)
    # CAMB's flat sky stops at first order in A₂, so the second-order terms come off ours.
    grid = small_angles(8400)
    weights = grid.weights * grid.angles / np.sin(grid.angles)
    first, second = (
        papers_flat_lensing(sky.unlensed, grid.angles, weights, 1600, order) for order in (0, 1)
    )
    limits = {"tt": 1e-4, "ee": 1e-4, "te": 1e-4, "bb": 3e-3}
    if IS_CAMB_1:
        # Its own flat sky is 1.4e-3, 7e-4 and 1.9e-4 off the result that CAMB 2 confirms. Its BB
        # is 10% off, nine times the gap between the two skies, and so is not compared at all.
        limits = {"tt": 1.6e-3, "ee": 8e-4, "te": 2.2e-4}
    reduced = {name: flat[name] - second[name] + first[name] for name in CAMB_ORDER}
    for name, limit in limits.items():
        assert error(reduced, sky.lensed, name, 30) < limit
    for name, gap in {"tt": 1.2e-3, "ee": 3.2e-3, "te": 1.5e-3, "bb": 1.2e-2}.items():
        assert error(flat, full, name) == pytest.approx(gap, rel=0.15)


@pytest.mark.filterwarnings("ignore:.*carries power down")
def test_flat_sky_integrates_the_papers_formulas_to_pi(small):
    noise = np.random.default_rng(0).uniform(0.5, 1.5, 151)
    unlensed = {name: values[:151] * noise for name, values in small.items()}
    unlensed.update(ell=np.arange(151), pp=50 * unlensed["pp"])
    nodes, weights = special.roots_legendre(700)
    angles = np.pi / 2 * (1 + nodes)
    expected = papers_flat_lensing(unlensed, angles, np.pi / 2 * weights * angles, 150, True)
    found = lens(unlensed, unlensed["pp"], sky="flat")
    assert all(error(found, expected, name) < 1e-8 for name in CAMB_ORDER)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
def test_series_is_the_papers_and_tends_to_the_exact_solve(planck, smooth):
    lmax, unlensed, pp = 1200, planck.unlensed, planck.unlensed["pp"]
    lensed = {"tt": planck.lensed["tt"][: lmax + 1]}

    def change(tt):
        return plain_change(np.tile(tt, (4, 1)), pp, lmax)[0]

    known = lensed["tt"] - change(unlensed["tt"] * (unlensed["ell"] > lmax))
    second = known - change(known - change(known))

    def solve(order):
        return delens(lensed, pp, tail=unlensed, order=order, smooth=smooth)

    assert error(solve(2), {"tt": second}, "tt") < (1e-4 if smooth else 1e-8)
    assert error(solve(40), solve(None), "tt") < (1e-4 if smooth else 1e-10)
    assert error(solve(1), solve(None), "tt") > 1e-4


def test_truncation_reproduces_the_papers_size_of_error(planck):
    found = delens(planck.lensed, planck.unlensed["pp"], tail=None, order=2, lmax=2000)
    assert 3e-3 < error(found, planck.unlensed, "tt", 1500, 1600) < 1e-2
    assert error(found, planck.unlensed, "tt", 1900, 2000) > 0.3


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("names", [("tt",), ("te",), ("ee",), ("ee", "bb"), ("te", "ee")])
def test_any_subset_of_spectra_can_be_delensed(planck, names, smooth):
    lensed = {name: planck.lensed[name] for name in names}
    found = delens(lensed, planck.unlensed["pp"], tail=planck.unlensed, lmax=800, smooth=smooth)
    assert set(found) == {"ell", *names}
    for name in names:
        limit, lmin = (2e-3, 30) if name == "bb" else (5e-5, 2)
        assert error(found, planck.unlensed, name, lmin, scale=planck.lensed) < limit


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("sky", ["full", "flat"])
def test_a_zero_potential_changes_nothing(small, sky, smooth):
    zero, options = np.zeros(601), {"lmax": 500, "sky": sky, "smooth": smooth}
    for found in lens(small, zero, **options), delens(small, zero, tail=small, **options):
        for name in CAMB_ORDER:
            np.testing.assert_array_equal(found[name], small[name][:501])


@pytest.mark.slow
@pytest.mark.parametrize("order", [None, 2])
def test_covariance_matches_the_scatter_of_delensed_draws(planck, order):
    lmax, draws = 60, 20000
    # A strong potential at low L makes the mixing large within a small matrix.
    pp = np.zeros(200)
    pp[20:100] = 1
    pp *= 2.9e-5 / (np.arange(200.0) ** 3 * pp / 2 / np.pi * 1.05).sum()
    kernel = LensingKernel(pp, lmax)
    errors = np.concatenate([np.full(lmax + 1, 1e4), np.ones(lmax + 1)])
    expected = kernel.delensed_covariance(errors**2, ("ee", "bb"), order=order)
    # Delensing is linear, so a draw is a sum of the responses to each error alone.
    responses = []
    for ee, bb in np.diag(errors).reshape(len(errors), 2, -1):
        found = kernel.delens({"ee": ee, "bb": bb}, tail=None, order=order)
        responses.append(np.concatenate([found["ee"], found["bb"]]))
    samples = np.random.default_rng(2).standard_normal((draws, len(errors))) @ responses
    whitened = np.linalg.solve(np.linalg.cholesky(expected), np.transpose(samples))
    np.testing.assert_allclose(np.cov(whitened), np.identity(len(errors)), atol=6 / draws**0.5)
    assert np.diagonal(expected)[-1] > 10, "most of BB's variance should have come from EE"


def test_log_determinant_and_noise_amplification_match_the_matrix(planck):
    kernel = LensingKernel(planck.unlensed["pp"], 1300)
    matrix = np.identity(1301) + kernel.matrix("tt")
    assert kernel.log_determinant("tt") == pytest.approx(np.linalg.slogdet(matrix)[1])
    growth = np.sqrt(np.diagonal(kernel.delensed_covariance(np.ones(1301))))
    np.testing.assert_allclose(kernel.noise_amplification(), growth, rtol=0.03)


def test_a_kernel_is_made_from_another_objects_settings(small):
    kernel = LensingKernel(small["pp"], 50, lmax_unlensed=60, sky="flat")
    assert np.array_equal(LensingKernel.from_engine(kernel).matrix("te"), kernel.matrix("te"))


def test_the_core_loads_without_cobaya_camb_or_matplotlib():
    code = """
import sys, numpy, cobaya_delens
cobaya_delens.lens({"tt": numpy.ones(50)}, numpy.zeros(50))
print(*{"cobaya", "camb", "matplotlib"} & set(sys.modules))
"""
    assert python(code).stdout.strip() == ""
