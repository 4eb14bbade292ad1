"""Continuing spectra to high ℓ."""

import numpy as np
from support import error

from cobaya_delens import extend_spectra, lensing_range
from cobaya_delens.base.spectra import SpectrumSet
from cobaya_delens.models.completion import continued_unlensed


def test_extension_follows_a_longer_camb_run(planck):
    short = {name: values[:2001] for name, values in planck.unlensed.items()}
    extended = extend_spectra(short, 2800)
    for name in ("tt", "ee", "te"):
        assert error(extended, planck.unlensed, name) < 0.03
        np.testing.assert_array_equal(extended[name][:2001], short[name])
    np.testing.assert_allclose(extended["pp"], planck.unlensed["pp"][:2801], rtol=0.2)
    alone = extend_spectra({"te": short["te"]}, 2800)
    assert error(alone, planck.unlensed, "te") < 0.03
    far = extend_spectra(short, lensing_range(20000))
    assert all(np.all(np.diff(far[name][7000:]) < 0) and far[name][-1] > 0 for name in ("tt", "pp"))


def test_b_modes_go_on_as_zero():
    found = extend_spectra({"bb": np.ones(100)}, 200, template={"bb": np.ones(300)})["bb"]
    assert found.tolist() == [1] * 100 + [0] * 101


def test_an_emulators_spectra_go_on_at_their_own_amplitude_and_angular_scale(planck):
    ell = np.arange(2401)
    other = {
        name: 1.1 * np.interp(1.01 * ell, np.arange(len(c)), c)
        for name, c in SpectrumSet.of(planck.unlensed).only(["tt", "te", "ee"]).items()
    }
    found = continued_unlensed(SpectrumSet.of(other).resized(1800), planck)
    for name in other:
        assert error(found, other, name, 1801, 2400) < 0.01
