"""`SpectrumSet`."""

import numpy as np
import pytest

from cobaya_delens import InputError
from cobaya_delens.base.spectra import SpectrumSet

GIVEN = {"ell": np.arange(5), "ee": [1, 2, 3, 4, 5], "bb": [6, 7], "pp": [8]}


def lists(spectra):
    return {name: values.tolist() for name, values in spectra.items()}


def test_a_short_or_absent_spectrum_is_zero_in_the_rows_and_keeps_its_length():
    spectra = SpectrumSet.from_mapping(GIVEN, "given")
    assert spectra.rows.tolist() == [[0] * 5, [0] * 5, [1, 2, 3, 4, 5], [6, 7, 0, 0, 0]]
    assert lists(spectra) == {"ee": [1, 2, 3, 4, 5], "bb": [6, 7]}
    assert "tt" not in spectra
    assert spectra.lmax == spectra.common_lmax == 4
    assert SpectrumSet.of({**GIVEN, "tt": [1, 2, 3]}).common_lmax == 2


def test_new_sets_leave_the_old_one_and_the_users_arrays_alone():
    given = {"ee": np.ones(3), "bb": np.ones(2)}
    spectra = SpectrumSet.from_mapping(given, "given")
    for new in spectra.resized(2), spectra.only(["ee"]), spectra.with_rows(spectra.rows):
        new.rows[:] = 9
    assert lists(spectra) == {"ee": [1, 1, 1], "bb": [1, 1]}
    spectra.rows[:] = 9
    assert given["ee"].tolist() == [1, 1, 1]


def test_cutting_choosing_and_continuing():
    spectra = SpectrumSet.of(GIVEN)
    assert lists(spectra.resized(2).to_dict()) == {
        "ell": [0, 1, 2],
        "ee": [1, 2, 3],
        "bb": [6, 7, 0],
    }
    assert lists(spectra.only(["bb", "tt"])) == {"bb": [6, 7], "tt": [0] * 5}
    rest = SpectrumSet.of({"bb": [9] * 3, "tt": [9] * 2})
    assert lists(spectra.followed_by(rest)) == {"bb": [6, 7, 9], "tt": [9, 9]}
    assert spectra.with_rows(np.ones((4, 1))).rows.ravel().tolist() == [0, 0, 1, 1]


def test_errors_name_the_users_argument():
    with pytest.raises(InputError, match="spectrum in given: 'kk'"):
        SpectrumSet.from_mapping({"kk": [1]}, "given")
    with pytest.raises(InputError, match=r"given\['bb'\] is NaN at ℓ=1"):
        SpectrumSet.of({"tt": [1], "bb": [0, np.nan]}).check_finite("given")
