"""Continuing spectra to high ℓ."""

import numpy as np
from support import error

from cobaya_delens import extend_spectra, lensing_range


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
