"""Paths that begin with ~, flags for some of the files, and terminals that lack Greek."""

import io
import sys

import numpy as np
import pytest

import cobaya_delens as cd
from cobaya_delens.base.units import to_dl
from cobaya_delens.cli import main

FIRSTS = np.arange(100, 400, 50)
MODEL = ["--potential", "~/model.txt", "--tail", "~/model.txt", "-q"]


@pytest.fixture
def home(planck, tmp_path, monkeypatch):
    """It holds a model, a CMBlikes data set of TT, and a table of EE with no header."""
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    ell = np.arange(2, len(planck.unlensed["pp"]))
    model = [to_dl(planck.unlensed[name])[ell] for name in ("tt", "ee", "bb", "te", "pp")]
    model[-1] *= ell * (ell + 1)
    np.savetxt(tmp_path / "model.txt", np.column_stack([ell, *model]), header="L TT EE BB TE PP")
    tt, ee = (to_dl(planck.lensed[n])[100:400].reshape(-1, 50).mean(axis=1) for n in ("tt", "ee"))
    np.savetxt(tmp_path / "ee.txt", np.c_[FIRSTS, FIRSTS + 49, ee, ee / 10])
    np.savetxt(tmp_path / "ee_cov.txt", np.diag(ee / 5) ** 2)
    np.savetxt(tmp_path / "hat.dat", np.c_[1:7, tt], header="bin TT")
    np.savetxt(tmp_path / "cov.dat", np.diag(tt / 50) ** 2)
    for band, first in enumerate(FIRSTS, 1):
        np.savetxt(tmp_path / f"w{band}.dat", np.c_[first : first + 50, np.full(50, 0.02)])
    settings = "fields_use = T; nbins = 6; cl_lmin = 2; cl_lmax = 400; cl_hat_file = ~/hat.dat; "
    settings += "bin_window_files = w%u.dat; bin_window_in_order = TT; covmat_cl = TT; "
    (tmp_path / "tt.dataset").write_text(f"{settings}covmat_fiducial = cov.dat".replace(";", "\n"))
    yield tmp_path
    assert not list((tmp_path / "work").iterdir())


@pytest.mark.parametrize("before", [[], ["--columns", ""]], ids=["once", "empty"])
def test_flags_for_a_table_pass_over_a_data_set(home, before):
    flags = [*before, "--columns", "lmin,lmax,ee,error", "--covariance", "~/ee_cov.txt"]
    flags += ["--units", "muK2", *MODEL]
    assert main(["delens", "~/tt.dataset", "~/ee.txt", "-o", "~/out", *flags]) == 0
    result = cd.load_delensed("~/out.npz")
    expected = result.lensed_values / np.repeat([50, 5], 6)
    np.testing.assert_allclose(result.lensed_errors, expected)


def test_every_path_may_begin_with_a_tilde(home, capsys):
    assert main(["delens", "~/tt.dataset", "-o", "~/out", *MODEL]) == 0
    assert main(["plot", "~/out.npz", "-o", "~/figure"]) == 0
    assert main(["examples", "~/examples"]) == 0
    cd.save_delensed("~/copy.npz", cd.load_delensed("~/out.npz"))
    assert main(["delens", "~/tt.dataset", "--potential", "~/copy.npz", "-o", "~/again"]) == 0
    assert {"figure.png", "examples", "again.npz"} <= {path.name for path in home.iterdir()}
    assert main(["delens", "~/tt.dataset", "-o", "~/model", "--force", *MODEL]) == 1
    assert "one of the inputs" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["delens", "combine", "forecast", "plot", "wmap9", "calibrate"])
def test_help_needs_only_ascii(monkeypatch, command):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])


def test_results_are_written_before_anything_is_printed(home, monkeypatch):
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stdout", ClosedPipe())
    main(["delens", "~/tt.dataset", "-o", "~/out", *MODEL])
    assert (home / "out.npz").exists()
