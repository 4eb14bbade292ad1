"""The commands delens and plot, on small tables made from CAMB's spectra."""

import os

import numpy as np
import pytest

from cobaya_delens import (
    InputError,
    delens_bandpowers,
    load_delensed,
    read_bandpowers,
    save_delensed,
)
from cobaya_delens.base.units import to_dl
from cobaya_delens.cli import main

FIRST = np.arange(100, 500, 50)
NAMES = ("tt", "te", "ee")


def means(spectra, name):
    return to_dl(spectra[name])[100:500].reshape(-1, 50).mean(axis=1)


@pytest.fixture
def folder(planck, tmp_path, monkeypatch):
    """A table per spectrum, and their joint covariance. CAMB does not run again."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cobaya_delens.cli.delens.camb_sky", lambda *_: planck)
    errors = np.repeat([30, 1, 0.1], 8)
    for name, own in zip(NAMES, errors.reshape(3, 8), strict=True):
        table = np.c_[FIRST, FIRST + 49, means(planck.lensed, name) + own, own]
        np.savetxt(f"{name}.txt", table, header=f"lmin lmax Dl_{name} sigma")
    np.savetxt(
        "cov.txt", np.kron(0.5 + np.identity(3) / 2, np.identity(8)) * np.outer(errors, errors)
    )
    return tmp_path


def delens(line, *more):
    assert main(["delens", *line.split(), *more, "-qf", "-o", "out"]) == 0
    return load_delensed("out.npz")


def refusal(capsys, line):
    capsys.readouterr()
    assert main([*line.split(), "-q"]) == 1
    return capsys.readouterr().err


@pytest.mark.slow
def test_one_covariance_for_several_files_keeps_the_cross_terms(folder, planck):
    # Every band is 1σ high: 24 without correlations, and half of that with 0.5 between spectra.
    shared = delens("tt.txt te.txt ee.txt --covariance cov.txt")
    assert shared.chi2(planck.unlensed) == pytest.approx(12, abs=0.02)
    for index, name in enumerate(NAMES):
        own = slice(8 * index, 8 * index + 8)
        np.savetxt(f"{name}.cov", np.loadtxt("cov.txt")[own, own])
    apart = delens("tt.txt te.txt ee.txt", *(f"--covariance={name}.cov" for name in NAMES))
    assert apart.chi2(planck.unlensed) == pytest.approx(24, abs=0.04)
    assert any("uncorrelated with each other" in line for line in apart.bands.assumptions)


@pytest.mark.slow
def test_the_potential_and_the_tail_take_the_options_that_their_errors_advise(
    folder, planck, capsys
):
    raw = planck.unlensed
    np.savetxt("model.txt", np.c_[raw["pp"], 1e-12 * raw["tt"]][2:])
    line = "tt.txt --potential model.txt --tail model.txt"
    assert "--potential-option columns=" in refusal(capsys, f"delens {line} -o out")
    options = ("columns=pp,tt", "first_ell=2", "units=K2", "ell_factor=false")
    result = delens(line, *(f"--{r}-option={o}" for r in ("potential", "tail") for o in options))
    np.testing.assert_allclose(result.tail["tt"][:2000], raw["tt"][:2000])
    np.testing.assert_allclose(result.pp[:2000], raw["pp"][:2000])


@pytest.mark.slow
def test_the_sky_is_the_one_asked_for_and_the_printed_growth_is_the_errors(folder, planck, capsys):
    assert main(["delens", "ee.txt", "--sky", "flat", "-o", "out"]) == 0
    bands = load_delensed("out.npz").bands
    model = planck.unlensed
    flat, full = (
        delens_bandpowers(read_bandpowers("ee.txt"), model["pp"], tail=model, sky=sky).bands.values
        for sky in ("flat", "full")
    )
    assert np.abs(bands.values - flat).max() < 0.01 * np.abs(full - flat).max()
    growth = bands.errors / 0.1
    assert growth.max() > 1.01
    assert f"{growth.max():.2f} (largest)" in capsys.readouterr().out


def test_errors_advise_the_flags_of_the_file_at_fault(folder, planck, capsys):
    np.savetxt("values_tt.txt", means(planck.lensed, "tt"))
    np.savetxt("kk.txt", [1.9e-7, 1.3e-7])
    assert "Set --windows or --edges" in refusal(capsys, "delens values_tt.txt -o out")
    line = "delens tt.txt -o out --potential-bandpowers kk.txt"
    assert "Set --potential-windows or --potential-edges" in refusal(capsys, line)
    np.savetxt("wide.txt", [[100, 199, 4300, 80], [200, 50000, 90, 9]], header="lmin lmax TT error")
    line = "delens wide.txt -o out --ell-factor true --units muK2"
    assert "limit for delensing is 20000" in refusal(capsys, line)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two\nlines $x^{ \\bad$.txt", os.fsdecode(b"caf\xe9.txt")])
def test_any_file_name_stays_text(folder, name):
    os.rename("tt.txt", name)
    assert main(["delens", name, "-o", f"{name}_out"]) == 0
    assert np.loadtxt(f"{name}_out.txt").shape == (8, 5)
    assert load_delensed(f"{name}_out.npz").settings["data"] == [name]
    assert main(["plot", f"{name}_out.npz"]) == 0
    assert {f"{name}_out.png", "intrinsic.png"} <= set(os.listdir())


@pytest.mark.slow
def test_a_failure_to_write_one_output_leaves_the_old_ones(folder, monkeypatch, capsys):
    for suffix in ("txt", "npz"):
        (folder / f"out.{suffix}").write_text("precious")
    before, move = {p.name: p.read_bytes() for p in folder.iterdir()}, os.replace

    def failing(source, target):
        if str(target) == "out.png":
            raise OSError("No space left on device")
        move(source, target)

    monkeypatch.setattr(os, "replace", failing)
    assert "No space" in refusal(capsys, "delens tt.txt -o out -f")
    assert {p.name: p.read_bytes() for p in folder.iterdir()} == before


@pytest.mark.slow
def test_sacc_output_holds_the_result_and_is_not_delensed_twice(folder, planck, capsys):
    sacc = pytest.importorskip("sacc")
    bands = delens("ee.txt tt.txt te.txt --sacc").bands
    content = sacc.Sacc.load_fits("out.sacc.fits")
    _, values, covariance, rows = content.get_ell_cl(
        "cl_0e", "cmb_s0", "cmb_s2", return_cov=True, return_ind=True
    )
    window, own = content.get_bandpower_windows(rows), bands.rows("te")
    np.testing.assert_array_equal(values, bands.values[own])
    np.testing.assert_array_equal(covariance, bands.covariance[own, own])
    binned = to_dl(planck.unlensed["te"])[window.values] @ window.weight
    np.testing.assert_allclose(binned, means(planck.unlensed, "te"))
    np.testing.assert_allclose(read_bandpowers("out.sacc.fits").covariance, bands.covariance)
    assert "delensed already" in refusal(capsys, "delens out.sacc.fits -o again")


@pytest.fixture
def results(folder, planck):
    model = {name: values[:1201] for name, values in planck.unlensed.items()}
    return [
        delens_bandpowers(read_bandpowers(files), model["pp"], tail=model)
        for files in (["tt.txt", "ee.txt"], ["te.txt", "tt.txt"])
    ]


@pytest.mark.slow
def test_plot_writes_the_kind_of_file_asked_for_and_refuses_the_rest(results, folder, capsys):
    for name, result in zip("ab", results, strict=True):
        save_delensed(f"{name}.npz", result)
    assert main(["plot", "a.npz", "b.npz", "--label", "A", "--label", "B", "-o", "both.pdf"]) == 0
    assert (folder / "both.pdf").read_bytes().startswith(b"%PDF")
    (folder / "chain.updated.yaml").touch()
    for line, cause in {
        "a.npz -o both.pdf": "--force",
        "a.npz -o a.npz -f": "must end in",
        "a.npz chain": "Give one kind",
        "a.npz tt.txt": "no .npz and no chain",
        "a.npz absent.npz": "absent.npz cannot be opened",
        "a.npz a.npz": "given twice",
        "a.npz b.npz --label A": "once per file",
        "a.npz --skip 0.5": "for chains",
    }.items():
        assert cause in refusal(capsys, f"plot {line}")
    with pytest.raises(InputError, match="is a result"):
        read_bandpowers("a.npz")


def test_a_cosmology_that_a_stored_result_would_override_is_refused(folder, capsys):
    delens("tt.txt")
    line = "delens tt.txt --potential out.npz --param mnu=0.3 -o other"
    assert "leave nothing for --cosmology" in refusal(capsys, line)
