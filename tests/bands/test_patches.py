"""Data of several patches of sky, and our own output when it comes back."""

from dataclasses import replace

import numpy as np
import pytest
from cobaya.log import LoggedError
from scipy import sparse
from support import DELENS, asks, camb_model

from cobaya_delens import (
    Bandpowers,
    InputError,
    delens,
    delens_bandpowers,
    load_delensed,
    read_bandpowers,
    read_spectra,
    save_delensed,
    save_sacc,
    tophat_windows,
)
from cobaya_delens.bands.bandpowers import select_bands
from cobaya_delens.cli import main
from cobaya_delens.files.results import table_bytes
from cobaya_delens.plots.bandpowers import bandpower_figure


def bands(planck, first, width=50, seed=0):
    windows = dict.fromkeys(("tt", "ee"), tophat_windows(first, first + width - 1))
    values = np.concatenate([w @ planck.lensed[n][: w.shape[1]] for n, w in windows.items()])
    noisy = np.random.default_rng(seed).normal(values, values / 50)
    return Bandpowers(
        windows, np.tile(first + (width - 1) / 2, 2), noisy, np.diag(values / 50) ** 2
    )


def delensed(data, planck, **options):
    return delens_bandpowers(data, planck.unlensed["pp"], tail=planck.unlensed, **options)


@pytest.fixture(scope="module")
def patches(planck):
    """Two patches with the same bins, over different ranges, and the two as one data set."""
    deep, wide = (
        bands(planck, np.arange(600, 1200, 50)),
        bands(planck, np.arange(400, 1200, 50), seed=1),
    )
    rows = [(part, part.rows(name)) for name in ("tt", "ee") for part in (deep, wide)]
    both = Bandpowers(
        {name: sparse.vstack([deep.windows[name], wide.windows[name]]) for name in ("tt", "ee")},
        np.concatenate([part.ell[own] for part, own in rows]),
        np.concatenate([part.values[own] for part, own in rows]),
        np.diag(np.concatenate([part.errors[own] for part, own in rows]) ** 2),
        patches=np.repeat(["deep µ", "wide"] * 2, [12, 16] * 2),
    )
    return {"deep µ": deep, "wide": wide}, both


def test_each_patch_is_delensed_as_it_would_be_alone(patches, planck):
    alone, both = patches
    result, total = delensed(both, planck), 0
    for name, data in alone.items():
        own, rows = delensed(data, planck), result.bands.patches == name
        np.testing.assert_allclose(result.bands.values[rows], own.bands.values, rtol=1e-9)
        np.testing.assert_allclose(result.bands.errors[rows], own.bands.errors, rtol=1e-9)
        np.testing.assert_allclose(result.tail_shift[rows], own.tail_shift, atol=1e-7)
        total += np.sum(((data.values - data.bin(planck.lensed)) / data.errors) ** 2)
    assert result.chi2(planck.unlensed) == pytest.approx(total, abs=1e-2)
    assert select_bands(both, ["ee"], None, 700).patches.tolist() == ["deep µ"] * 2 + ["wide"] * 6
    drawn = bandpower_figure(result).axes[0].lines[0].get_xdata()
    np.testing.assert_allclose(drawn, np.sort(both.ell[both.rows("tt")]))
    with pytest.raises(InputError, match="one patch"):
        delensed(both, planck, order=2)
    with pytest.raises(InputError, match="sorted"):
        replace(both, patches=None)


@pytest.mark.slow
def test_patches_are_stored_in_format_2_and_other_results_in_format_1(patches, planck, tmp_path):
    pytest.importorskip("sacc")
    for data, version in (patches[1], 2), (patches[0]["wide"], 1):
        result = delensed(data, planck)
        save_delensed(tmp_path / "a.npz", result)
        save_sacc(tmp_path / "a.fits", result)
        assert np.load(tmp_path / "a.npz")["format_version"] == version
        assert load_delensed(tmp_path / "a.npz").chi2(planck.unlensed) == result.chi2(
            planck.unlensed
        )
        assert f"table format {version}" in table_bytes(result).decode()
        for back in load_delensed(tmp_path / "a.npz").bands, read_bandpowers(tmp_path / "a.fits"):
            np.testing.assert_array_equal(back.patches, data.patches)
            np.testing.assert_allclose(back.values, result.bands.values)
            np.testing.assert_allclose(back.covariance, result.bands.covariance)
            np.testing.assert_allclose(back.bin(planck.lensed), data.bin(planck.lensed))
    assert b"spectrum: EE, patch: wide" in table_bytes(delensed(patches[1], planck))


def test_our_own_bands_are_never_delensed_twice(planck, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = delensed(bands(planck, np.arange(400, 1200, 50)), planck)
    save_delensed("once.npz", result)
    (tmp_path / "once.txt").write_bytes(text := table_bytes(result))
    (tmp_path / "edited.txt").write_bytes(text[text.index(b"# ell lensed") :])
    options = {"columns": "ell,skip,skip,value,error", "blocks": "tt,ee"}
    for again in (
        result.bands,
        select_bands(load_delensed("once.npz").bands, ["tt"], 500, None),
        read_bandpowers("once.txt", **options),
        read_bandpowers("edited.txt", **options),
    ):
        with pytest.raises(InputError, match="delensed already"):
            delensed(again, planck)
    for line in (
        "once.npz",
        "once.txt",
        "once.txt --blocks tt,ee --columns ell,skip,skip,value,error",
    ):
        assert main(["delens", *line.split(), "-q", "-o", "twice"]) == 1
        assert "delensed already" in capsys.readouterr().err
    lensed = read_bandpowers("once.txt", columns="ell,value,error,skip,skip", blocks="tt,ee")
    np.testing.assert_allclose(
        delensed(lensed, planck).bands.values, result.bands.values, rtol=1e-7
    )


def test_nor_are_our_own_unbinned_spectra(planck, tmp_path):
    data = select_bands(bands(planck, np.arange(2, 300), width=1), ["tt"], None, None)
    (tmp_path / "once.txt").write_bytes(table_bytes(delensed(data, planck)))
    options = {"columns": "ell,skip,skip,tt,skip"}
    with pytest.raises(InputError, match="delensed already"):
        delens(read_spectra(tmp_path / "once.txt", **options), planck.unlensed["pp"], tail=None)
    theory = {DELENS: {"observed": str(tmp_path / "once.txt"), "observed_options": options}}
    with pytest.raises(LoggedError, match="delensed already"):
        camb_model(theory, {"user": asks(delensed_Cl={"tt": 200})})
