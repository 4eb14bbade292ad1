"""The joint release of ACT's, Planck's and SPT-3G's lensing, and folders with several data sets."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from cobaya_delens import InputError, read_potential_bandpowers
from cobaya_delens.bands.measured_potential import MeasuredPotential
from cobaya_delens.joint.job import read_job

JOINT = "actplanckspt3g_baseline"


@pytest.fixture
def release(data_dir):
    return data_dir / "act_planck_spt_lensing/v1.2"


def chi2(data, pp):
    residual = data.values - data.bin(pp)
    return residual @ np.linalg.solve(data.covariance, residual)


# From act_dr6_spt_lenslike with lens_only. For act_polonly it was given that variant's own
# covariance, which it does not pick by itself.
@pytest.mark.parametrize(
    ("variant", "count", "expected"),
    [
        ("act_baseline", 10, 14.045),
        ("act_extended", 13, 18.134),
        ("act_polonly", 10, 13.268),
        ("act_cibdeproj", 10, 13.567),
        ("act_cinpaint", 10, 14.356),
        ("spt3g", 16, 20.580),
        ("actplanck_baseline", 19, 19.826),
        ("actplanck_extended", 22, 23.642),
        ("actspt3g_baseline", 26, 33.542),
        ("actspt3g_extended", 29, 37.578),
        (JOINT, 35, 37.455),
        ("ACTPlanckSPT3G_extended", 38, 41.048),
    ],
)
def test_each_variant_has_its_publishers_chi2(variant, count, expected, release, reference_sky):
    data = read_potential_bandpowers(release, variant=variant)
    assert len(data.values) == count
    assert chi2(data, reference_sky.unlensed["pp"]) == pytest.approx(expected, abs=2e-3)


def test_the_joint_amplitude_has_the_correlated_error(release, reference_sky):
    data = read_potential_bandpowers(release.parent, variant=JOINT)
    model = data.bin(reference_sky.unlensed["pp"])
    weights = np.linalg.solve(data.covariance, model)
    found = weights @ data.values / (weights @ model), (weights @ model) ** -0.5
    assert found == pytest.approx((1.0120, 0.0174), abs=6e-5)


def test_a_range_only_narrows_a_named_variant(release):
    data = read_potential_bandpowers(release, variant=JOINT, lmin=100, lmax=1100)
    assert {name: len(rows) for name, rows in data.parts()} == {
        "ACT DR6": 8,
        "Planck PR4": 7,
        "SPT-3G MUSE": 9,
    }


def test_a_variants_own_file_is_read_with_its_own_covariance(release):
    by_file = read_potential_bandpowers(release / "clkk_bandpowers_act_cibdeproj.txt")
    by_name = read_potential_bandpowers(release, variant="act_cibdeproj")
    np.testing.assert_array_equal(by_file.values, by_name.values)
    np.testing.assert_array_equal(by_file.covariance, by_name.covariance)


def test_a_joint_measurement_gives_one_potential(release, reference_sky):
    data, fiducial = read_potential_bandpowers(release, variant=JOINT), reference_sky.unlensed["pp"]
    ell = np.arange(len(fiducial))
    truth = fiducial * np.where((ell > 145) & (ell < 199), 1.2, 1)
    found = MeasuredPotential(replace(data, values=data.bin(truth)), fiducial).pp
    assert found[[60, 170, 300, 1200]] == pytest.approx(
        truth[[60, 170, 300, 1200]], rel=0.01, abs=0
    )


def test_no_folder_is_resolved_by_a_guess(release, data_dir, tmp_path):
    with pytest.raises(InputError, match=f"several data sets.*MUSE.*variant.*{JOINT}"):
        read_potential_bandpowers(release)
    for version in ("v1.1", "v1.2"):
        shutil.copytree(data_dir / "act_dr6_lensing/v1.2", tmp_path / "versions" / version)
    with pytest.raises(InputError, match=r"several releases \(v1.1, v1.2\)"):
        read_potential_bandpowers(tmp_path / "versions")
    (mixed := tmp_path / "mixed").mkdir()
    for file in (release / "muse_likelihood.npz", *(data_dir / "spt3g_2018_lensing").iterdir()):
        (mixed / file.name).symlink_to(file)
    with pytest.raises(InputError, match=r"several data sets.*candl.*MUSE"):
        read_potential_bandpowers(mixed)


def test_acts_own_release_is_its_baseline_and_names_what_else_it_holds(release, tmp_path, caplog):
    for file in release.glob("*.txt"):
        (tmp_path / file.name).symlink_to(file)
    assert len(read_potential_bandpowers(tmp_path).values) == 10
    assert "holds Planck's lensing too" in caplog.text
    with pytest.raises(InputError, match=r"muse_likelihood\.npz: is missing"):
        read_potential_bandpowers(tmp_path, variant=JOINT)


def test_a_wrong_variant_is_refused(release, lensing_files):
    with pytest.raises(InputError, match=f"Unknown variant 'planck'.*{JOINT}"):
        read_potential_bandpowers(release, variant="planck")
    with pytest.raises(InputError, match="is not a file of act_baseline"):
        read_potential_bandpowers(
            release / "clkk_bandpowers_act_polonly.txt", variant="act_baseline"
        )
    for path in (lensing_files[0], release / "muse_likelihood.npz"):
        with pytest.raises(InputError, match="Drop the option variant"):
            read_potential_bandpowers(path, variant=JOINT)


@pytest.mark.parametrize(
    "alone",
    [
        "act_dr6_lensing",
        "act_dr6_lensing_candl",
        "act_planck_spt_lensing/v1.2/clkk_bandpowers_act_cibdeproj.txt",
        "spt3g_muse_lensing",
        "planck_pr4_lensing/PP_consext8_npipe_smicaed_Ponly_kfilt_rdn0cov.dataset",
    ],
)
def test_a_measurement_is_not_taken_both_alone_and_jointly(alone, release, data_dir):
    joint = {"file": release, "variant": JOINT}
    with pytest.raises(InputError, match="hold the same data"):
        read_job({"potential": {"alone": data_dir / alone, "joint": joint}})


def test_another_experiment_may_join_a_variant(release):
    joint = {"file": release, "variant": "actplanck_baseline"}
    job = read_job({"potential": {"joint": joint, "spt": release / "muse_likelihood.npz"}})
    assert [len(each.values) for each in job.potentials.values()] == [19, 16]
