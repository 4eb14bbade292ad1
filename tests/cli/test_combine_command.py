"""The command combine, its files, and the likelihood Unlensed on them."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from support import IS_CAMB_1, PLANCK, asks, chi2, free

from cobaya_delens import InputError, camb_sky, load_combined, load_delensed, read_bandpowers
from cobaya_delens.base.units import to_dl
from cobaya_delens.cli import main

FIRST = np.arange(100, 1000, 50)


@pytest.fixture(scope="module")
def folder(planck, tmp_path_factory):
    """The command's files, for a job in another folder than the current one."""
    folder = tmp_path_factory.mktemp("combine")
    (folder / "data").mkdir()
    for name, error in (("tt", 20), ("ee", 0.2)):
        means = to_dl(planck.lensed[name])[100:1000].reshape(-1, 50).mean(axis=1)
        table = np.c_[FIRST, FIRST + 49, means + error * np.sin(FIRST), error + 0 * FIRST]
        np.savetxt(folder / f"data/{name}.txt", table, header=f"lmin lmax Dl_{name} sigma")
    (folder / "job.yaml").write_text(
        "spectra:\n  $my_{map$: {file: [data/tt.txt, data/ee.txt], calibration: 1e-2}\n"
        "nodes: [100]\n"
    )
    assert not main(["combine", str(folder / "job.yaml"), "-qo", str(folder / "joint")])
    return folder


def test_the_table_the_archive_and_sacc_hold_the_same_bands(folder):
    result = load_combined(folder / "joint.npz")
    table = np.loadtxt(folder / "joint.txt")
    assert table[:, 3:] == pytest.approx(np.c_[result.bands.values, result.bands.errors])
    assert table[:, 1] == pytest.approx(np.tile(FIRST, 2))
    assert "$my_{map$ calibration" in (folder / "joint.txt").read_text()
    sacc = read_bandpowers(folder / "joint.sacc.fits")
    assert sacc.is_delensed
    assert sacc.covariance == pytest.approx(result.bands.covariance)
    assert sacc.bin(result.fiducial) == pytest.approx(result.bands.bin(result.fiducial))
    assert result.chi2(result.fiducial) == pytest.approx(
        sum(x for x, _ in result.fit.values()), abs=0.01
    )


@pytest.mark.parametrize("name", ["joint.npz", "joint.txt", "joint.sacc.fits"])
def test_no_output_is_combined_or_delensed_again(name, folder, capsys):
    (folder / "again.yaml").write_text(f"spectra: {{again: {name}}}")
    for command in (["combine", folder / "again.yaml"], ["delens", folder / name]):
        assert main([*map(str, command), "-qo", str(folder / "again")])
        assert "delensed" in capsys.readouterr().err


def test_each_loader_names_the_other(folder):
    with pytest.raises(InputError, match="likelihood Unlensed"):
        load_delensed(folder / "joint.npz")
    with np.load(folder / "joint.npz") as stored:
        np.savez(folder / "newer.npz", **{**stored, "format_version": 99})
    with pytest.raises(InputError, match="Upgrade"):
        load_combined(folder / "newer.npz")


def test_plot_takes_the_result_and_nothing_is_overwritten(folder):
    assert not main(["plot", str(folder / "joint.npz"), "-qo", str(folder / "figure.pdf")])
    assert (folder / "figure.pdf").read_bytes().startswith(b"%PDF")
    assert main(["combine", str(folder / "job.yaml"), "-qo", str(folder / "joint")])


def unlensed_model(folder, theory, params, **options):
    likelihood = {"cobaya_delens.Unlensed": {"data": str(folder / "joint.npz"), **options}}
    return get_model({"theory": theory, "likelihood": likelihood, "params": params})


def test_the_likelihood_on_camb_asks_for_no_lensing(folder):
    model = unlensed_model(folder, {"camb": None}, {**PLANCK, "ns": free(0.9, 1)})
    assert model.likelihood["cobaya_delens.Unlensed"].get_requirements().keys() == {"unlensed_Cl"}
    expected = load_combined(folder / "joint.npz").chi2(camb_sky({"ns": 0.97}, 2000).unlensed)
    # CAMB 1's own spectra are coarser: with AccuracyBoost 2, this χ² moves by 0.4.
    assert chi2(model, {"ns": 0.97}) == pytest.approx(expected, abs=0.3 if IS_CAMB_1 else 0.1)
    assert not model.theory["camb"].set(PLANCK, {}).DoLensing


def beside(folder, **asked):
    likelihood = {"cobaya_delens.Unlensed": {"data": str(folder / "joint.npz")}}
    likelihood["other"] = asks(Cl=asked)
    params = {**PLANCK, "ns": 0.9787, "tau": 0.07}
    return get_model({"theory": {"camb": None}, "likelihood": likelihood, "params": params})


def test_a_low_ell_likelihood_gets_lensed_spectra_although_camb_does_not_lens(folder):
    model = beside(folder, tt=29, ee=29)
    model.loglikes({})
    assert not model.theory["camb"].set(PLANCK, {}).DoLensing
    found, sky = model.provider.get_Cl(), camb_sky({"ns": 0.9787, "tau": 0.07}, 2000)
    assert np.max(sky.lensed["ee"][2:30] / sky.unlensed["ee"][2:30]) > 1.02
    assert found["ee"][2:30] == pytest.approx(sky.lensed["ee"][2:30], rel=3e-3)
    assert found["tt"][2:30] == pytest.approx(sky.lensed["tt"][2:30], rel=1e-3)
    assert len(found["tt"]) == 101


@pytest.mark.parametrize("asked", [{"tt": 300}, {"bb": 29}], ids=str)
def test_any_other_request_leaves_the_lensing_to_camb_and_says_so(asked, folder, caplog):
    assert beside(folder, **asked).theory["camb"].set(PLANCK, {}).DoLensing
    assert "lens_potential_accuracy" in caplog.text


@pytest.mark.slow
def test_the_likelihood_on_classy_agrees(folder):
    pytest.importorskip("classy", reason="pip install classy, which takes minutes to compile")
    names = {"omega_b": "ombh2", "omega_cdm": "omch2", "H0": "H0", "tau_reio": "tau", "n_s": "ns"}
    params = {theirs: PLANCK[ours] for theirs, ours in {**names, "A_s": "As"}.items()}
    neutrinos = {"N_ncdm": 1, "m_ncdm": 0.06, "N_ur": 2.0308}
    model = unlensed_model(folder, {"classy": {"path": "global", "extra_args": neutrinos}}, params)
    result = load_combined(folder / "joint.npz")
    assert chi2(model) == pytest.approx(result.chi2(model.provider.get_unlensed_Cl()), abs=0.02)
    # The two codes differ by about 1e-3, which is a fifth of these errors.
    assert chi2(model) == pytest.approx(result.chi2(result.fiducial), abs=1.5)


def test_the_likelihood_on_an_emulator_that_ends_early(folder, planck):
    from cobaya.theory import Theory

    class Emulator(Theory):
        params = {"scale": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, scale=1):
            state["cl"] = {n: scale * planck.unlensed[n][:1101] for n in ("tt", "te", "ee")}

        def get_unlensed_Cl(self, ell_factor=False, units="FIRASmuK2"):
            return self.current_state["cl"]

    arguments = folder, {"emulator": Emulator}, {"scale": free(0, 2)}
    with pytest.raises(LoggedError, match="only up to ℓ=1100"):
        chi2(unlensed_model(*arguments), {"scale": 1})
    expected = load_combined(folder / "joint.npz").chi2(planck.unlensed)
    assert chi2(unlensed_model(*arguments, lmax=1100), {"scale": 1}) == pytest.approx(
        expected, abs=0.1
    )
