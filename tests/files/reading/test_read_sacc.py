"""SACC files that sacc's own functions make, against sacc's own mean, windows and covariance."""

import gzip

import numpy as np
import pytest

from cobaya_delens import InputError, read_bandpowers, read_potential_bandpowers
from cobaya_delens.base.units import potential_factor, to_dl

sacc = pytest.importorskip("sacc")

ELL, FIRSTS = np.arange(2, 1000), np.arange(200, 900, 100)
TYPES = {"tt": "cl_00", "te": "cl_0e", "ee": "cl_ee", "et": "cl_e0"}
NAMES = {data_type: name.replace("et", "te") for name, data_type in TYPES.items()}
RANDOM = np.random.default_rng(0)


def windows_of(kind, firsts):
    weights = np.maximum(1 - np.abs(ELL[:, None] - firsts - 30) / 70, 0) / 70
    if kind == "bandpower":
        return sacc.BandpowerWindow(ELL, weights)
    if kind == "tabulated":
        return [sacc.Window(ELL, column) for column in weights.T]
    hat = sacc.LogTopHatWindow if kind == "log" else sacc.TopHatWindow
    return [hat(first, first + {"adjoining": 100, "narrow": 99}.get(kind, 60)) for first in firsts]


def binned(point, spectrum):
    """As sacc's documentation defines each window."""
    window = point.tags["window"]
    if isinstance(window, sacc.TopHatWindow):
        ell = np.array(range(window.min, window.max))
        is_log = isinstance(window, sacc.LogTopHatWindow)
        return np.average(spectrum[ell], weights=1 / ell if is_log else None)
    weight = window.weight
    return spectrum[ELL] @ (weight if weight.ndim == 1 else weight[:, point.tags["window_ind"]])


@pytest.fixture
def make(planck):
    def made(window="bandpower", covariance="full", firsts=FIRSTS, spectra="ee:aa tt:aa te:aa"):
        content = sacc.Sacc()
        for name, maps in (each.split(":") for each in spectra.split()):
            tracers = [f"{label}_{field}" for label, field in zip(maps, name, strict=True)]
            for tracer in set(tracers) - content.tracers.keys():
                quantity = "cmb_temperature" if tracer[-1] == "t" else "cmb_polarization"
                content.add_tracer("Misc", tracer, quantity=quantity)
            windows = windows_of(window, firsts)
            content.add_ell_cl(TYPES[name], *tracers, firsts + 30.0, 0.0 * firsts, window=windows)
        for point in content.data:
            point.value = binned(point, to_dl(planck.lensed[NAMES[point.data_type]]))
        sizes = np.abs(content.mean) / 500 + 0.1
        modes = sizes[:, None] * RANDOM.normal(size=(len(sizes), 100))
        full = modes @ modes.T
        forms = {"full": full, "diagonal": np.diag(full), "blocks": [full[:5, :5], full[5:, 5:]]}
        content.add_covariance(forms[covariance])
        return content

    return made


def saved(content, folder):
    content.save_fits(str(folder / "data.fits"))
    return folder / "data.fits"


def assert_is_saccs(data, content, planck):
    names = [NAMES[point.data_type] for point in content.data]
    ell = [point.tags["ell"] for point in content.data]
    order = np.lexsort((ell, [list(data.windows).index(name) for name in names]))
    np.testing.assert_allclose(data.values, content.mean[order], rtol=1e-12)
    np.testing.assert_allclose(data.bin(planck.lensed), data.values, rtol=1e-10)
    np.testing.assert_allclose(data.covariance, content.covariance.dense[np.ix_(order, order)])


@pytest.mark.parametrize("window", ["bandpower", "tabulated", "gaps", "adjoining", "narrow", "log"])
def test_every_kind_of_window(make, planck, tmp_path, window):
    content = make(window)
    assert_is_saccs(read_bandpowers(saved(content, tmp_path)), content, planck)


@pytest.mark.parametrize("covariance", ["full", "diagonal", "blocks"])
@pytest.mark.parametrize("change", ["none", "joined", "reordered", "cut", "unlike windows"])
def test_every_kind_of_covariance_in_any_order(make, planck, tmp_path, covariance, change):
    content = make(covariance=covariance)
    if change in ("joined", "unlike windows"):
        high = make("bandpower" if change == "joined" else "gaps", covariance, FIRSTS[3:])
        low = make("bandpower", covariance, FIRSTS[:3])
        content = sacc.concatenate_data_sets(high, low, same_tracers=["a_t", "a_e"])
    elif change == "reordered":
        content.reorder(RANDOM.permutation(len(content.data)))
    elif change == "cut":
        content.remove_selection("cl_00", ell__lt=400)
        content.remove_selection("cl_ee", ell=530.0)
    assert_is_saccs(read_bandpowers(saved(content, tmp_path)), content, planck)


def test_experiments_may_be_joined_where_they_do_not_overlap(make, planck, tmp_path):
    parts = make(firsts=FIRSTS[:3]), make(firsts=FIRSTS[3:])
    content = sacc.concatenate_data_sets(*parts, labels=["low", "high"])
    assert_is_saccs(read_bandpowers(saved(content, tmp_path)), content, planck)


@pytest.mark.parametrize("name", ["data.fits.gz", "data.sacc", "data.hdf5", "data.hdf5.gz"])
def test_any_packing_and_name(make, planck, tmp_path, name):
    content = make(covariance="blocks")
    if "hdf5" in name:
        pytest.importorskip("h5py")
        pytest.importorskip("sacc", "2")
        content.save_hdf5(str(source := tmp_path / "source.hdf5"))
    else:
        source = saved(content, tmp_path)
    raw = source.read_bytes()
    (tmp_path / name).write_bytes(gzip.compress(raw) if name.endswith("gz") else raw)
    assert_is_saccs(read_bandpowers(tmp_path / name), content, planck)


@pytest.mark.parametrize("mirror", ["et:ab", "te:ba"])
def test_te_and_et_are_averaged(make, planck, tmp_path, mirror):
    content = make(covariance="diagonal", spectra=f"te:ab {mirror} tt:ab ee:ab")
    content.remove_indices([13])  # the last band of ET
    data = read_bandpowers(saved(content, tmp_path))
    np.testing.assert_allclose(data.bin(planck.lensed), data.values, rtol=1e-10)
    inverse = 1 / np.diagonal(content.covariance.dense)
    expected = (inverse[:7] + np.append(inverse[7:13], 0)) ** -0.5
    np.testing.assert_allclose(data.errors[data.rows("te")], expected)


@pytest.mark.parametrize("spectra", ["tt:aa tt:ab", "te:aa te:bb", "tt:aa te:aa te:ab et:ab"])
def test_several_frequencies_are_refused(make, tmp_path, spectra):
    with pytest.raises(InputError, match="multi-frequency"):
        read_bandpowers(saved(make(spectra=spectra), tmp_path))


def test_top_hats_of_the_convergence_are_means(planck, tmp_path):
    pp, content = planck.unlensed["pp"], sacc.Sacc()
    kappa = pp * potential_factor(np.arange(len(pp)), "kappa")
    content.add_tracer("Misc", "k", quantity="cmb_convergence")
    values = np.array([kappa[first : first + 60].mean() for first in FIRSTS])
    content.add_ell_cl("cl_00", "k", "k", FIRSTS + 30.0, values, window=windows_of("gaps", FIRSTS))
    content.add_covariance((values / 10) ** 2)
    measured = read_potential_bandpowers(saved(content, tmp_path))
    np.testing.assert_allclose(measured.bin(pp), measured.values, rtol=1e-10)
