"""The quick path for wide bands, against all angles."""

import numpy as np
import pytest

from cobaya_delens import Bandpowers, delens_bandpowers, tophat_windows
from cobaya_delens.lensing.engine import KernelEngine

pytestmark = pytest.mark.slow


def survey(sky, width):
    """A band at every 50th multipole, with errors of 1%."""
    first = np.arange(400, 2100, 50)
    windows = tophat_windows(first, first + width - 1)
    values = np.concatenate(
        [windows @ sky.lensed[name][: windows.shape[1]] for name in ("tt", "ee")]
    )
    noise = np.random.default_rng(3).normal(size=len(values))
    return Bandpowers(
        {"tt": windows, "ee": windows},
        np.tile(first + width / 2, 2),
        values * (1 + noise / 100),
        np.diag(values / 100) ** 2,
    )


@pytest.mark.parametrize(
    ("width", "ripple", "is_quick"), [(50, 0, True), (50, 0.3, False), (1, 0, False)]
)
def test_it_gives_what_all_angles_give_or_gives_way_to_them(
    planck, monkeypatch, width, ripple, is_quick
):
    data, model = survey(planck, width), {n: c[:3201] for n, c in planck.unlensed.items()}
    wave = 1.02 + ripple * np.sin(2 * np.pi * np.arange(2300) / 11)
    theory = {name: model[name][:2300] * wave for name in ("tt", "ee")}
    calls, binned = [], KernelEngine.binned
    monkeypatch.setattr(KernelEngine, "binned", lambda *a: (calls.append(1), binned(*a))[1])
    found = delens_bandpowers(data, model["pp"], tail=model)
    chi2 = found.chi2(theory, 1.01)
    assert (not calls) == is_quick

    monkeypatch.setattr("cobaya_delens.bands.band_solver.are_wide", lambda *_: False)
    exact = delens_bandpowers(data, model["pp"], tail=model)
    errors = exact.bands.errors
    assert np.abs((found.bands.values - exact.bands.values) / errors).max() < 1e-4
    assert (
        np.abs((found.bands.covariance - exact.bands.covariance) / np.outer(errors, errors)).max()
        < 1e-4
    )
    assert np.abs((found.tail_shift - exact.tail_shift) / errors).max() < 1e-3
    assert chi2 == pytest.approx(exact.chi2(theory, 1.01), abs=1e-3)
