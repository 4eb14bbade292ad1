"""A survey from its options."""

import numpy as np
import pytest

from cobaya_delens import InputError, white_noise
from cobaya_delens.base.units import to_dl
from cobaya_delens.maps.survey import Survey

WHITE = {"noise_t": 3, "beam": 8}


def test_own_curves_are_read_from_a_file_or_from_lists(tmp_path):
    white, ell = white_noise(1200, **WHITE), np.arange(20, 1201, 5)
    np.savetxt(tmp_path / "n.txt", np.column_stack([ell, white["tt"][ell], white["ee"][ell]]))
    lists = {name: curve.tolist() for name, curve in white.items()}
    with_te = [ell, white["tt"][ell], 0 * ell, white["ee"][ell], white["bb"][ell]]
    np.savetxt(tmp_path / "te.txt", np.column_stack(with_te))
    for curves in (tmp_path / "n.txt", tmp_path / "te.txt", lists):
        found = Survey.from_options({"curves": curves, "lmax": 1000}).maps.spectra(1300)
        assert found["bb"][20:1201] == pytest.approx(white["bb"][20:], rel=1e-4)
        assert np.isinf(found["tt"][1201:]).all()
    for rows, message in [
        ([ell, white["tt"][ell]], "2 columns"),
        ([ell, white["tt"][ell], -white["ee"][ell]], "negative or NaN noise in ee at ℓ=20"),
        ([ell, to_dl(white["tt"])[ell], white["ee"][ell]], "ℓ factor"),
        ([ell[:50], white["tt"][ell[:50]], white["ee"][ell[:50]]], "too short"),
    ]:
        np.savetxt(tmp_path / "n.txt", np.column_stack(rows))
        with pytest.raises(InputError, match=message):
            Survey.from_options({"curves": tmp_path / "n.txt", "lmax": 1000})
