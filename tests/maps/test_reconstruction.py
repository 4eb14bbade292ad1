"""Reconstruction noise and its iteration, against pytempura, plancklens and class_delens."""

from fractions import Fraction
from math import factorial

import numpy as np
import pytest

from cobaya_delens import (
    AccuracyWarning,
    InputError,
    delens_maps,
    iterated_reconstruction_noise,
    lens,
    reconstruction_noise,
    white_noise,
)
from cobaya_delens.base.units import to_dl

PEERS = [
    *((pair, f"tempura_{pair}") for pair in ("tt", "te", "ee", "eb", "tb")),
    ("tt", "plancklens_tt"),
    ("diagonal", "tempura_mv_diag"),
    ("polarisation", "plancklens_pol"),
    ("gmv", "plancklens_gmv"),
]
NOISE = white_noise(700, noise_t=3, beam=10)


@pytest.mark.parametrize("survey", "BC")
@pytest.mark.parametrize(("estimator", "peer"), PEERS)
def test_noise_is_the_peers(reference, survey, estimator, peer):
    sky = reference(f"class_delens_{survey}")
    found = reconstruction_noise(sky.spectra("lensed"), sky.noise(), estimator=estimator)
    expected = reference(f"qe_noise_{survey}")[peer]
    assert found[30:] == pytest.approx(expected[30:], rel=3e-5, abs=0)
    assert found[2:30] == pytest.approx(expected[2:30], rel=3e-3, abs=0)
    assert np.isinf(found[:2]).all()


def three_j(a, b, c, m):
    """(a b c; m 0 −m) by Racah's formula, in exact arithmetic."""
    f = factorial
    if not abs(a - b) <= c <= a + b:
        return 0.0
    total = sum(
        Fraction(
            (-1) ** k,
            f(k) * f(c - b + k + m) * f(c - a + k) * f(a + b - c - k) * f(a - k - m) * f(b - k),
        )
        for k in range(max(0, b - c - m, a - c), min(a + b - c, a - m, b) + 1)
    )
    norm = Fraction(f(a + b - c) * f(a - b + c) * f(b + c - a), f(a + b + c + 1))
    norm *= f(a + m) * f(a - m) * f(b) ** 2 * f(c + m) * f(c - m)
    return (-1) ** (a - b + m) * np.sign(total) * np.sqrt(float(norm * total**2))


@pytest.mark.parametrize("big", [3, 8])
def test_joint_filtering_with_unequal_ranges_is_the_sum_over_pairs_of_modes(toy, big):
    """Okamoto and Hu's responses f, in 1/N = Σ tr(f D⁻¹ fᴴ D⁻¹)/(2(2L+1)) over T, E and B."""
    spectra, first, last = toy[0], {"t": 2, "e": 5, "b": 4}, {"t": 12, "e": 18, "b": 15}

    def coupling(a, b, spin):
        size = np.sqrt((2 * a + 1) * (2 * b + 1) * (2 * big + 1) / (16 * np.pi))
        return (big * (big + 1) + b * (b + 1) - a * (a + 1)) * size * three_j(a, big, b, spin)

    def one_term(a, b):
        """The response of the fields at a, times those at b."""
        tt, te, ee = (spectra[name][b] for name in ("tt", "te", "ee"))
        t, p, is_odd = coupling(a, b, 0), coupling(a, b, 2), (a + b + big) % 2
        rows = [[t * tt, t * te, 0], [p * te, p * ee, 0], [0, 0, 0]]
        return np.array([[0, 0, 0], [0, 0, 0], rows[1]] if is_odd else rows)

    def inverse(ell):
        c = {
            name: values[ell] + NOISE.get(name, 0 * values)[ell] for name, values in spectra.items()
        }
        total = np.array([[c["tt"], c["te"], 0], [c["te"], c["ee"], 0], [0, 0, c["bb"]]])
        seen = np.array([first[field] <= ell <= last[field] for field in "teb"])
        result = np.zeros((3, 3))
        result[np.ix_(seen, seen)] = np.linalg.inv(total[np.ix_(seen, seen)])
        return result

    response = 0
    for a in range(2, 19):
        for b in range(2, 19):
            f = one_term(a, b) + one_term(b, a).T
            response += np.trace(f.T @ inverse(a) @ f @ inverse(b)) / (2 * (2 * big + 1))
    found = reconstruction_noise(spectra, NOISE, lmin=first, lmax=last)
    assert found[big] == pytest.approx(1 / response, rel=1e-9, abs=0)


def test_noise_is_inf_where_no_pair_of_modes_responds(toy):
    found = reconstruction_noise(
        toy[0], NOISE, lmin=(2, 2, 300), lmax={"e": 100, "b": 400}, estimator="eb"
    )
    assert np.flatnonzero(np.isfinite(found)).tolist() == list(range(201, 500))
    unseen = {name: np.full(701, np.inf) for name in NOISE}
    assert np.isinf(reconstruction_noise(toy[0], unseen)).all()


def test_white_noise_is_class_delens(reference):
    found, expected = white_noise(5000, noise_t=33, noise_p=56, beam=7), reference("class_delens_C")
    for name, curve in expected.noise().items():
        assert found[name][2:] == pytest.approx(curve[2:], rel=1e-9, abs=0)
    assert np.isinf(white_noise(20000, noise_t=1, beam=60)["bb"][-1])


@pytest.mark.slow
@pytest.mark.parametrize("survey", "BC")
@pytest.mark.parametrize(("cut", "tolerance"), [(4000, 3e-5), (5000, 2e-4)])
def test_iteration_is_class_delens(reference, survey, cut, tolerance):
    sky = reference(f"class_delens_{survey}_recon3000")
    found = iterated_reconstruction_noise(
        sky.spectra("unlensed", cut),
        sky["pp"],
        sky.noise(),
        lmin=30,
        lmax=3000,
        estimator="diagonal",
        remap_noise=False,
    )
    assert found[30:2001] == pytest.approx(sky["Niter_mv"][30:2001], rel=tolerance, abs=0)
    assert found[2:30] == pytest.approx(sky["Niter_mv"][2:30], rel=3e-3, abs=0)


@pytest.mark.parametrize("estimator", ["gmv", "tt", "eb", "tb"])
@pytest.mark.filterwarnings("ignore:.*carries power down")
def test_iteration_ends_at_a_fixed_point(toy, estimator):
    noise, options = white_noise(700, noise_t=0.3, beam=10), {"lmax": 400, "estimator": estimator}
    found = iterated_reconstruction_noise(*toy, noise, smooth=False, **options)
    maps = delens_maps(*toy, noise, reconstruction=found, te_filter="polarisation")
    assert found[2:400] == pytest.approx(
        reconstruction_noise(maps, noise, **options)[2:400], rel=2e-5, abs=0
    )
    assert found[50] != reconstruction_noise(lens(*toy), noise, **options)[50]


@pytest.mark.slow
def test_the_quick_passes_end_where_exact_ones_do_despite_a_gap_in_the_filters(toy):
    noise = white_noise(700, noise_t=0.3, beam=10)
    noise = {name: np.where(abs(np.arange(701) - 200) < 20, np.inf, c) for name, c in noise.items()}
    found, expected = (
        iterated_reconstruction_noise(*toy, noise, lmax=400, smooth=each) for each in (True, False)
    )
    assert found[2:400] == pytest.approx(expected[2:400], rel=3e-4, abs=0)


def test_iteration_says_when_it_fails_or_lacks_a_tail(toy):
    deep = white_noise(700, noise_t=0.01, beam=1)
    with pytest.raises(InputError, match="did not converge in 3 passes"):
        iterated_reconstruction_noise(*toy, deep, max_passes=3)
    with pytest.warns(AccuracyWarning, match="extend_spectra"):
        iterated_reconstruction_noise(*toy, NOISE | {"tt": NOISE["tt"] / 10}, lmax=700)


def test_noise_and_spectra_in_different_units_are_noticed(toy):
    def in_kelvin(spectra):
        return {name: 1e-12 * values for name, values in spectra.items()}

    for mixed in ((in_kelvin(toy[0]), NOISE), (toy[0], in_kelvin(NOISE))):
        with pytest.warns(AccuracyWarning, match="units"):
            reconstruction_noise(*mixed)
    found = reconstruction_noise(in_kelvin(toy[0]), in_kelvin(NOISE))
    assert found[30:] == pytest.approx(reconstruction_noise(toy[0], NOISE)[30:], rel=1e-6, abs=0)


def spoiled(value):
    return {**NOISE, "ee": np.where(np.arange(701) == 77, value, NOISE["ee"])}


@pytest.mark.parametrize(
    ("noise", "options", "message"),
    [
        (spoiled(-1), {}, "negative at ℓ=77"),
        (spoiled(np.nan), {}, "NaN at ℓ=77"),
        (NOISE, {"lmin": 300, "lmax": 200}, "range of T is empty"),
        (NOISE, {"lmin": {"b": 900}}, "range of B is empty"),
        (NOISE, {"lmax": {"p": 200}}, "Unknown entry in lmax: 'p'"),
        (NOISE, {"lmax": 900}, "too short"),
        ({**NOISE, "bb": NOISE["bb"][:100]}, {"lmax": 300}, "too short"),
        ({**NOISE, "tt": to_dl(NOISE["tt"])}, {}, "ℓ factor"),
        ({**NOISE, "bb": np.pad(NOISE["bb"][:100], (0, 601))}, {}, "zeros from ℓ=100"),
        ({"tt": NOISE["tt"]}, {}, "no ee"),
        (NOISE, {"estimator": "mv"}, "Unknown estimator"),
    ],
)
def test_bad_noise_is_refused(toy, noise, options, message):
    with pytest.raises(InputError, match=message):
        reconstruction_noise(toy[0], noise, **options)
    with pytest.raises(InputError, match=message):
        iterated_reconstruction_noise(*toy, noise, **options)


@pytest.mark.parametrize(("knee", "slope"), [(1000, -3.5), (700, -1.4), (50, -2.5)])
def test_the_atmospheres_noise_passes_but_not_with_its_ell_factor(reference, knee, slope):
    lensed, ell = reference("class_delens_B").spectra("lensed"), np.arange(1, 4002)
    curve = white_noise(4000, noise_t=6, beam=1.4)["tt"] * (1 + (ell / knee) ** slope)
    assert np.isfinite(reconstruction_noise(lensed, {"tt": curve}, estimator="tt")[2:]).all()
    with pytest.raises(InputError, match="ℓ factor"):
        reconstruction_noise(lensed, {"tt": to_dl(curve)}, estimator="tt")
    with pytest.raises(InputError, match="ℓ factor"):
        reconstruction_noise({"tt": to_dl(lensed["tt"])}, {"tt": curve}, estimator="tt")
