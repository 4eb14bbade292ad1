"""The settings of plik_lite's .dataset, against Cobaya's reading of them."""

import numpy as np
import pytest
from cobaya.likelihoods.base_classes import PlanckPlikLite
from scipy.io import FortranFile

from cobaya_delens import InputError, read_bandpowers
from cobaya_delens.base.units import to_dl

BASE = """data = cl.dat
blmin = first.dat
blmax = last.dat
weights = weights.dat
cov_file_binary = cov.bin
bin_lmin_offset = 30
lmax = 100
nbintt = 6
nbinte = 4
nbinee = 4
use_cl = TT TE EE
"""


class Uninstalled(PlanckPlikLite):
    install_options = None


@pytest.fixture
def dataset(tmp_path):
    """A file of changes to a data set in another folder."""
    (folder := tmp_path / "base").mkdir()
    random, first = np.random.default_rng(0), np.arange(0, 30, 5)
    centres = np.concatenate([first, first[:4], first[:4]]) + 32
    np.savetxt(folder / "cl.dat", np.c_[centres, random.uniform(1, 5, 14), np.ones(14)])
    for name, values in ("first", first), ("last", first + 4), ("weights", np.full(30, 0.2)):
        np.savetxt(folder / f"{name}.dat", values)
    with FortranFile(folder / "cov.bin", "w") as file:
        file.write_record(np.tril(np.cov(random.normal(size=(14, 99)))))
    (folder / "base.dataset").write_text(BASE)

    def describe(changes):
        (tmp_path / "mine.dataset").write_text(f"DEFAULT(base/base.dataset)\n{changes}\n")
        return tmp_path / "mine.dataset"

    return describe


@pytest.mark.parametrize(
    "changes",
    ["", "use_cl = ee tt", "use_bins = 0 2 5", "bins_for_L_range = 37 52", "use_bins = 4 5"],
)
def test_the_selection_is_cobayas(dataset, planck, changes):
    like = Uninstalled({"dataset_file": str(dataset(changes))})
    expected = like.get_chi_squared(0, *(to_dl(planck.lensed[n]) for n in ("tt", "te", "ee")))
    data = read_bandpowers(dataset(changes))
    residual = data.values - data.bin(planck.lensed)
    assert residual @ np.linalg.solve(data.covariance, residual) == pytest.approx(expected)


def test_a_comment_may_follow_a_setting(dataset):
    assert list(read_bandpowers(dataset("use_cl = te  # only")).windows) == ["te"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("lmax_cuts = 1000 600 600", "its settings: 'lmax_cuts"),
        ("use_cl = tt,te", "use_cl"),
        ("use_bins = 6", "use_bins, from 0 to 5"),
        ("use_bins = 1-3", "use_bins"),
        ("use_bins = 1\nbins_for_L_range = 30 50", "either use_bins"),
        ("bins_for_L_range = 500 600", "leaves no band"),
        ("cov_file_binary = cl.dat", "cl.dat cannot be read"),
    ],
)
def test_other_settings_are_refused_by_name(dataset, changes, message):
    with pytest.raises(InputError, match=message):
        read_bandpowers(dataset(changes))
