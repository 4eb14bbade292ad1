"""CMBlikes, MUSE, SACC's κκ and candl's options, against the codes that they were published for."""

import numpy as np
import pytest
import yaml
from cobaya.likelihoods.base_classes import CMBlikes

from cobaya_delens import InputError, read_bandpowers, read_potential_bandpowers
from cobaya_delens.base.units import dl_factor, potential_factor, to_dl
from cobaya_delens.files.reading.published import FORMATS, format_names

PLANCK = (
    "cobaya_packages/data/planck_supp_data_and_covmats/lensing/2018/"
    "smicadx12_Dec5_ftl_mv2_ndclpp_p_teb_consext8"
)
ELL = np.arange(2, 801)
WEIGHTS = np.maximum(1 - np.abs(ELL - np.arange(200, 700, 100)[:, None]) / 70, 0) / 70
RANDOM = np.random.default_rng(0)


def chi2(data, sky):
    is_cmb = isinstance(data.windows, dict)
    model = data.bin(sky.lensed) if is_cmb else data.bin(sky.unlensed["pp"], sky.lensed)
    return (data.values - model) @ np.linalg.solve(data.covariance, data.values - model)


def tabulated(sky):
    pp = sky.unlensed["pp"]
    spectra = {name: to_dl(values) for name, values in sky.lensed.items()}
    return {**spectra, "pp": pp * potential_factor(np.arange(len(pp)), "deflection_dl")}


def scattered(bands):
    """The bands with noise, and its covariance, which has terms between all of them."""
    modes = np.abs(bands)[:, None] / 500 * RANDOM.normal(size=(len(bands), 100))
    return bands + modes @ RANDOM.normal(size=100), modes @ modes.T


@pytest.mark.parametrize(
    ("reader", "path", "expected"),
    [
        (read_potential_bandpowers, "act_dr6_lensing_candl", 14.045),
        (read_potential_bandpowers, "spt3g_muse_lensing", 21.032),
        (read_potential_bandpowers, "spt3g_muse_lensing/muse_likelihood.npz", 21.032),
        (read_potential_bandpowers, f"{PLANCK}.dataset", 8.91),
        (read_potential_bandpowers, f"{PLANCK}_CMBmarged.dataset", 9.02),
        (read_bandpowers, "sptsz_cmblikes", 57.713),
    ],
)
def test_each_release_has_its_own_codes_chi2(data_dir, reference_sky, reader, path, expected):
    assert chi2(reader(data_dir / path), reference_sky) == pytest.approx(expected, abs=0.006)


def test_a_variant_that_we_cannot_apply_is_named_before_its_files_are_missed(data_dir):
    with pytest.raises(InputError, match="NormCorr, which we do not apply"):
        read_potential_bandpowers(data_dir / "act_dr6_lensing_candl/ACT_DR6_KK_lens_and_CMB.yaml")


@pytest.fixture
def dataset(planck, tmp_path):
    """TT, TE and EE, in another order in each of the three kinds of file."""
    bands = {name: WEIGHTS @ tabulated(planck)[name][ELL] for name in ("ee", "tt", "te")}
    values, covariance = scattered(np.transpose(list(bands.values())).ravel())
    ee, tt, te = values.reshape(-1, 3).T
    np.savetxt(tmp_path / "hat.dat", np.c_[1:6, te, ee, tt], header="bin ET EE TT")
    np.savetxt(tmp_path / "noise.dat", np.c_[1:6, 0 * te, ee / 99, tt / 99], header="bin TE EE TT")
    np.savetxt(tmp_path / "cov.dat", covariance)
    for band, row in enumerate(WEIGHTS):
        np.savetxt(tmp_path / f"window{band + 1}.dat", np.c_[ELL, row, 1.01 * row, 0.99 * row])

    def describe(**changes):
        settings = {
            **{"fields_use": "T E", "nbins": 5, "cl_lmin": 2, "cl_lmax": 800},
            **{"cl_hat_file": "hat.dat", "cl_noise_file": "noise.dat"},
            **{"bin_window_files": "window%u.dat", "bin_window_in_order": "TT TE EE"},
            **{"covmat_cl": "EE TT TE", "covmat_fiducial": "cov.dat", **changes},
        }
        (tmp_path / "set.dataset").write_text("\n".join(f"{k} = {v}" for k, v in settings.items()))
        return tmp_path / "set.dataset"

    return describe


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"fields_use": "E"},
        {"use_min": 2, "use_max": 4, "covmat_scale": 1.3},
        {"cl_lmin": 160, "cl_lmax": 650},
        {"aberration_coeff": 0.0005},
        {"cl_hat_order": "TE EE TT"},
    ],
    ids=str,
)
def test_cmblikes_is_read_as_cobaya_reads_it(dataset, planck, changes):
    path = dataset(**changes)
    expected = -2 * CMBlikes({"dataset_file": str(path)}).log_likelihood(tabulated(planck))
    assert chi2(read_bandpowers(path), planck) == pytest.approx(expected, rel=1e-5)


def test_noise_in_cmblikes_bands_is_subtracted_once(dataset):
    """Cobaya 3.6 also adds it to the theory, and so is no reference for this."""
    plain, noisy = (read_bandpowers(dataset(cl_hat_includes_noise=flag)) for flag in "FT")
    np.testing.assert_allclose(noisy.values / plain.values, np.repeat([98 / 99, 98 / 99, 1], 5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {
                "map_names": "BK_95_B BK_150_B",
                "map_fields": "B B",
                "fields_use": "B",
                "like_approx": "HL",
            },
            r"multi-frequency CMBlikes data set \(BK_95_B.*CMB-only",
        ),
        ({"like_approx": "HL"}, "only Gaussian"),
        ({"nuisance_params": "noise.dat"}, "nuisance parameters"),
        ({"bin_window_out_order": "TT TT EE"}, "mix spectra"),
        ({"cl_lmax": 10**9}, "cl_lmax"),
        ({"nbins": 6}, "lacks EE or some of its bands"),
        ({"bin_window_fix_cl_file": "hat.dat"}, "its settings: 'bin_window_fix_cl_file"),
        (
            {"linear_correction_bin_window_fix_cl": "TT"},
            "its settings: 'linear_correction_bin_window_fix_cl",
        ),
        ({"beam_modes_file": "hat.dat"}, "its settings: 'beam_modes_file"),
        ({"use_maks": 3}, "its settings: 'use_maks"),
        ({"cl_hat_includes_noise": "yes"}, "cl_hat_includes_noise.*T or F"),
        ({"covmat_cl": ""}, "lacks the setting covmat_cl"),
    ],
)
def test_cmblikes_that_we_cannot_take_is_refused_with_the_reason(dataset, changes, message):
    with pytest.raises(InputError, match=message):
        read_bandpowers(dataset(**changes))


@pytest.mark.parametrize("reader", [read_bandpowers, read_potential_bandpowers])
def test_newdat_is_refused_by_name(tmp_path, reader):
    (tmp_path / "quad.newdat").write_text("quad_\n23 23 23 0 23 0\n")
    with pytest.raises(InputError, match=r"old \.newdat format.*CMBlikes"):
        reader(tmp_path / "quad.newdat")


@pytest.mark.slow
def test_sacc_of_the_convergence_beside_windows_that_take_cl_to_dl(planck, tmp_path):
    sacc = pytest.importorskip("sacc")
    content, pp = sacc.Sacc(), planck.unlensed["pp"][ELL]
    for tracer, quantity, weights, spectrum in [
        ("ck", "cmb_convergence", WEIGHTS, pp * potential_factor(ELL, "kappa")),
        ("t", "cmb_temperature", WEIGHTS * dl_factor(ELL), planck.lensed["tt"][ELL]),
        ("g", "galaxy_density", WEIGHTS, pp),
    ]:
        content.add_tracer("Misc", tracer, quantity=quantity)
        window = sacc.BandpowerWindow(ELL, weights.T)
        content.add_ell_cl(
            "cl_00", tracer, tracer, WEIGHTS @ ELL, 1.1 * weights @ spectrum, window=window
        )
    content.add_covariance(np.diag((content.mean / 11) ** 2))
    content.save_fits(str(path := tmp_path / "both.fits"))
    assert chi2(read_potential_bandpowers(path), planck) == pytest.approx(5)
    assert chi2(read_bandpowers(path), planck) == pytest.approx(5)


@pytest.fixture
def candl_set(planck, tmp_path):
    """TT and EE on two patches, whose windows are the same. The files are not beside the YAML."""
    folder, labels = tmp_path / "files", ["TT dxd", "EE dxd", "TT wxw", "EE wxw"]
    (folder / "blocks").mkdir(parents=True)
    bands = [WEIGHTS @ tabulated(planck)[label[:2].lower()][ELL] for label in labels]
    for name, numbers in zip(("bdp", "cov"), scattered(np.ravel(bands)), strict=True):
        np.savetxt(folder / f"{name}.txt", numbers)
    for label in labels:
        np.savetxt(
            folder / f"{label.replace(' ', '_')}_window_functions.txt", np.c_[ELL, WEIGHTS.T]
        )
    module = {"Module": "common.AberrationCorrection", "aberration_coefficient": -0.001}
    module["descriptor"] = "Motion"
    (folder / "blocks/sky.yaml").write_text(yaml.safe_dump([module]))

    def describe(**changes):
        settings = {
            **{"name": "made up", "data_set_path": f"{folder}/", "window_functions_folder": "./"},
            **{"band_power_file": "bdp.txt", "covariance_file": "cov.txt"},
            **{
                "spectra_info": [{label: 5} for label in labels],
                "hartlap_correction": {"N_sims": 40},
            },
            **{"data_model": [{"Block": "blocks/sky.yaml"}], **changes},
        }
        (tmp_path / "set.yaml").write_text(yaml.safe_dump(settings))
        return tmp_path / "set.yaml"

    return describe


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [({}, None), ({"lmax": 450}, "ell>450 remove"), ({"spectrum": "ee"}, "EE only")],
)
def test_patches_blocks_and_hartlaps_factor_after_cuts_are_candls(candl_set, planck, ours, theirs):
    candl = pytest.importorskip("candl")
    like = candl.Like(str(candl_set()), **({"data_selection": theirs} if theirs else {}))
    spectra = {name.upper(): c[like.ells] for name, c in tabulated(planck).items()}
    expected = -2 * float(like.log_like({"Dl": spectra}))
    assert chi2(read_bandpowers(candl_set(), **ours), planck) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"blinding": 0}, "blinding"),
        ({"hartlap_corection": {"N_sims": 40}}, "Did you mean hartlap_correction"),
        (
            {"data_model": [{"Module": "common.PolarisationCalibration", "power": 2}]},
            "PolarisationCalibration: 'power'",
        ),
        ({"data_set_path": "nowhere/"}, "data_set_path, nowhere, is no folder"),
        ({"data_model": [{"Block": "bdp.txt"}]}, "Block .*not a list of modules"),
        ({"spectra_info": [{"TT 90x90": 10}, {"TT 150x150": 10}]}, "multi-frequency candl"),
        ({"spectra_info": [{"TT dxd": 10}, {"TT dxw": 10}]}, "multi-frequency candl"),
    ],
)
def test_candl_sets_are_refused_with_the_reason(candl_set, changes, message):
    with pytest.raises(InputError, match=message):
        read_bandpowers(candl_set(**changes))


@pytest.mark.slow
@pytest.mark.parametrize("ignored", ["Motion", "Dust, Motion", ["Motion"], "Mot"], ids=str)
def test_ignored_transformations_are_candls(candl_set, planck, ignored):
    path = candl_set(force_ignore_transformations=ignored)
    like = pytest.importorskip("candl").Like(str(path))
    spectra = {name.upper(): c[like.ells] for name, c in tabulated(planck).items()}
    expected = -2 * float(like.log_like({"Dl": spectra}))
    assert chi2(read_bandpowers(path), planck) == pytest.approx(expected, rel=1e-4)


def test_a_linear_correction_sees_the_aberrated_spectra_of_the_required_fields(
    data_dir, reference_sky, tmp_path
):
    path = tmp_path / "moving.dataset"
    path.write_text(f"DEFAULT({data_dir / PLANCK}.dataset)\naberration_coeff = 0.002")
    expected = -2 * CMBlikes({"dataset_file": str(path)}).log_likelihood(tabulated(reference_sky))
    assert chi2(read_potential_bandpowers(path), reference_sky) == pytest.approx(expected, rel=1e-5)
    path.write_text(f"DEFAULT({data_dir / PLANCK}.dataset)\nfields_required = P")
    with pytest.raises(InputError, match="fields_required"):
        read_potential_bandpowers(path)


def test_a_folder_with_no_data_set_is_told_the_formats_that_we_read(tmp_path):
    with pytest.raises(InputError, match="holds no data set") as caught:
        read_bandpowers(tmp_path)
    unnamed = [each.name for each in FORMATS if each.name.lower() not in str(caught.value).lower()]
    assert unnamed == ["A .newdat file"]
    assert "plik_lite" in format_names("bandpowers")
    assert "plik_lite" not in format_names("potential")
