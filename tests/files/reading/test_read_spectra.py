"""read_spectra against CAMB's own arrays, in every layout and on every scale."""

import logging
import sys

import camb
import numpy as np
import pytest

from cobaya_delens import AccuracyWarning, InputError
from cobaya_delens.base.units import POTENTIAL_CONVENTIONS, potential_factor
from cobaya_delens.files.reading import read_spectra

LMAX = 500
ELL = np.arange(2, LMAX + 1)
DL = ELL * (ELL + 1) / (2 * np.pi)
T2 = 2.7255e6**2
CMB = ("tt", "ee", "bb", "te")


@pytest.fixture(scope="module")
def results():
    parameters = camb.set_params(H0=70, ombh2=0.0225, omch2=0.115, tau=0.07, As=2.2e-9, r=0.05)
    parameters.WantTensors = True
    parameters.set_for_lmax(LMAX, lens_potential_accuracy=0)
    return camb.get_results(parameters)


@pytest.fixture(scope="module")
def truth(results):
    """Raw spectra from ℓ=2."""
    total = results.get_total_cls(LMAX, CMB_unit="muK", raw_cl=True)[2:]
    potential = results.get_lens_potential_cls(LMAX, raw_cl=True)[2:, 0]
    return {**dict(zip(CMB, total.T, strict=True)), "pp": potential}


@pytest.fixture
def write(tmp_path):
    def write_table(columns, header="", name="table.dat", **options):
        np.savetxt(tmp_path / name, np.column_stack(columns), header=header, **options)
        return tmp_path / name

    return write_table


def assert_spectra(found, truth, names, rtol=1e-10):
    assert set(found) == {"ell", *names}
    for name in names:
        np.testing.assert_allclose(found[name][2:], truth[name], rtol=rtol)
        assert not found[name][:2].any()


@pytest.mark.parametrize("unit", ["muK", "K", None])
@pytest.mark.parametrize("keep_header", [True, False])
def test_file_written_by_camb(results, truth, tmp_path, unit, keep_header):
    path = tmp_path / "saved.txt"
    results.save_cmb_power_spectra(str(path), LMAX, CMB_unit=unit)
    if not keep_header:
        path.write_text(path.read_text().split("\n", 1)[1])
    assert_spectra(read_spectra(path), truth, truth, rtol=1e-6)


@pytest.mark.parametrize("header", ["", "L TT EE TE PP TP"])
@pytest.mark.parametrize("unit", [1, T2])
def test_camb_scalar_file(truth, write, header, unit):
    columns = [truth[name] * DL for name in ("tt", "ee", "te")]
    columns += [truth["pp"] * ELL**4.0 * T2, np.ones(len(ELL))]
    found = read_spectra(write([ELL, *np.array(columns) / unit], header))
    assert_spectra(found, truth, ["tt", "ee", "te", "pp"])


@pytest.mark.parametrize("header", ["", "L TxT TxE TxP ExT ExE ExP PxT PxE PxP"])
def test_camb_covariance_file(results, write, header):
    arrays = results.get_unlensed_scalar_array_cls(LMAX)[:, :, 2:].reshape(9, -1)
    found = read_spectra(write([ELL, *arrays], header))
    expected = results.get_unlensed_scalar_cls(LMAX, CMB_unit="muK", raw_cl=True)
    np.testing.assert_allclose(found["ee"], expected[:, 1], rtol=1e-4)
    potential = results.get_lens_potential_cls(LMAX, raw_cl=True)[:, 0]
    np.testing.assert_allclose(found["pp"], potential, rtol=1e-4)


@pytest.mark.parametrize("header", ["", "L TT EE BB TE"])
@pytest.mark.parametrize("factor", [1, DL])
def test_camb_tensor_file(results, write, header, factor):
    tensors = results.get_tensor_cls(LMAX, CMB_unit="muK", raw_cl=True)[2:].T
    found = read_spectra(write([ELL, *tensors * factor], header))
    assert_spectra(found, dict(zip(CMB, tensors, strict=True)), CMB)


@pytest.mark.parametrize("keep_header", [True, False])
@pytest.mark.parametrize("camb_format", [True, False])
def test_class_formats(truth, write, camb_format, keep_header):
    if camb_format:
        header = "[l(l+1)/2pi] C_l's (units: [microK]^2)\n1:l 2:TT 3:EE 4:BB 5:TE 6:dd 7:dT 8:dE"
        columns = [truth[name] for name in CMB] + [truth["pp"] * ELL * (ELL + 1)]
    else:
        header = "dimensionless [l(l+1)/2pi] C_l's\n1:l 2:TT 3:EE 4:TE 5:BB 6:phiphi 7:TPhi 8:Ephi"
        columns = [truth[name] / T2 for name in ("tt", "ee", "te", "bb")] + [truth["pp"]]
    path = write([ELL, *np.array(columns) * DL, 0 * ELL, 0 * ELL], header * keep_header)
    assert_spectra(read_spectra(path), truth, truth)


@pytest.mark.parametrize("seed", range(40))
def test_what_is_written_is_read_back(truth, write, seed):
    random = np.random.default_rng(seed)
    names = list(random.permutation(list(truth))[: random.integers(1, 6)])
    ell_factor = bool(random.integers(2))
    units, size = [("muK2", 1), ("K2", 1e12), ("1", T2)][random.integers(3)]
    convention = str(random.choice(POTENTIAL_CONVENTIONS))
    first = random.integers(40)
    factors = dict.fromkeys(CMB, (DL if ell_factor else 1) / size)
    factors["pp"] = potential_factor(ELL, convention) / (size if convention == "l4_t2" else 1)
    columns = {"ell": ELL, **{name: truth[name] * factors[name] for name in names}}
    order = random.permutation(list(columns))
    separator = str(random.choice([" ", "\t", ",", ";", ", "]))
    path = write(
        [columns[name][first:] for name in order],
        separator.join(order),
        delimiter=separator,
        comments=str(random.choice(["", "# "])),
        newline=str(random.choice(["\n", "\r\n"])),
        encoding=str(random.choice(["utf-8", "utf-8-sig", "utf-16"])),
    )
    expected = {name: np.where(np.arange(len(ELL)) < first, 0, truth[name]) for name in names}
    found = read_spectra(path, ell_factor=ell_factor, units=units, potential_convention=convention)
    assert_spectra(found, expected, names)
    assert found.lmin == ELL[first]
    # Without options, the result is the same or the file is refused; it is never different.
    try:
        outcome = read_spectra(path)
    except InputError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "pp" in names
        assert "potential_convention" in outcome
    else:
        assert_spectra(outcome, expected, names)


def test_convergence_is_not_taken_for_cambs_potential(truth, write):
    kappa = truth["pp"] * (ELL * (ELL + 1.0)) ** 2 / 4
    with pytest.raises(InputError, match="potential_convention"):
        read_spectra(write([ELL, truth["tt"] * DL, kappa], "ell tt pp"))
    assert_spectra(read_spectra(write([ELL, kappa], "L kk")), truth, ["pp"])


@pytest.mark.parametrize(
    ("header", "factor", "option"),
    [
        ("ell Cl_TT", DL, "ell_factor"),
        ("ell TT", 2 * np.pi * DL, "ell_factor"),
        ("ell Dl_TT", 2.7 * DL / T2, "units"),
        ("ell Dl_TT[K^2]", DL, "units"),
        ("ell Dl", DL, "spectrum"),
        ("ell signal", DL, "columns"),
        ("ell TT EE", DL, "columns"),
    ],
)
def test_doubt_names_the_option(truth, write, header, factor, option):
    with pytest.raises(InputError, match=f"option {option}"):
        read_spectra(write([ELL, truth["tt"] * factor], header))


@pytest.mark.parametrize(
    "option",
    [
        {"units": "uK"},
        {"ell_factor": "no"},
        {"spectrum": "tb"},
        {"spectrum": "ee"},
        {"first_ell": 0},
        {"first_ell": 2.5},
        {"columns": "ell,tt"},
        {"columns": "ell,tt,tt"},
        {"columns": "ell,tt,lensing"},
        {"potential_convention": "psi"},
    ],
)
def test_bad_options_are_named(truth, write, option):
    path = write([ELL, truth["tt"], truth["pp"]], "ell tt pp")
    with pytest.raises(InputError, match=f"option {next(iter(option))}"):
        read_spectra(path, **option)


def test_table_without_ell(truth, write):
    path = write([truth["ee"], ELL**2, truth["tt"]])
    with pytest.raises(InputError, match="first_ell"):
        read_spectra(path, columns="ee,skip,tt")
    assert_spectra(read_spectra(path, columns=["ee", "skip", "tt"], first_ell=2), truth, CMB[:2])


def test_padding_is_cut_and_reported(truth, write, caplog):
    path = write([ELL, truth["tt"], truth["ee"] * (ELL <= 300), 0 * ELL], "ell tt ee bb")
    with caplog.at_level(logging.INFO, logger="cobaya_delens"):
        found = read_spectra(path)
    lengths = {name: len(values) for name, values in found.items()}
    assert lengths == {"tt": LMAX + 1, "ee": 301, "bb": LMAX + 1, "ell": LMAX + 1}
    assert any("padding" in line for line in found.assumptions)
    assert tuple(caplog.messages) == found.assumptions


def test_sparse_theory_is_interpolated(truth, write):
    rows = (ELL < 30) | (ELL % 10 == 0)
    path = write([ELL[rows], *(truth[name][rows] for name in truth)], "l " + " ".join(truth))
    found = read_spectra(path)
    for name in ("tt", "ee", "pp"):
        np.testing.assert_allclose(found[name][2:], truth[name], rtol=3e-3)
    assert any("interpolated" in line for line in found.assumptions)


def test_too_sparse_theory_warns(truth, write):
    with pytest.warns(AccuracyWarning, match="more finely"):
        read_spectra(write([ELL[::80], (truth["tt"] * DL)[::80]], "l Dl_TT"))


def test_data_with_a_gap_are_not_interpolated(truth, write):
    rows = ELL != 10
    path = write([ELL[rows], truth["tt"][rows], truth["tt"][rows] / 10], "l tt error")
    with pytest.raises(InputError, match=r"line 10: .*read_bandpowers"):
        read_spectra(path)


def write_healpy(path, columns):
    fits = pytest.importorskip("astropy.io.fits")
    names = ["TEMPERATURE", "GRADIENT", "CURL", "G-T", "C-T", "C-G"]
    fits.BinTableHDU.from_columns(
        [
            fits.Column(name, "D", array=np.append([0, 0], values))
            for name, values in zip(names, columns, strict=False)
        ]
    ).writeto(path)
    return path


@pytest.mark.parametrize("unit", [1, 1e-6, 1e-12])
def test_healpy_fits(truth, tmp_path, unit):
    columns = [truth[name] * unit for name in CMB] + [0 * ELL, 0 * ELL]
    assert_spectra(read_spectra(write_healpy(tmp_path / "cl.fits", columns)), truth, CMB)


def test_healpy_fits_with_one_column(truth, tmp_path):
    path = write_healpy(tmp_path / "cl.fits", [truth["ee"]])
    assert_spectra(read_spectra(path, spectrum="ee"), truth, ["ee"])
    with pytest.raises(InputError, match="option spectrum"):
        read_spectra(path)


def test_truncated_fits(truth, tmp_path):
    path = write_healpy(tmp_path / "cl.fits", [truth["tt"]])
    path.write_bytes(path.read_bytes()[:7000])
    with pytest.raises(InputError, match="not a readable FITS"):
        read_spectra(path)


def test_fits_without_astropy_says_how_to_get_it(tmp_path, monkeypatch):
    (tmp_path / "cl.fits").write_bytes(b"SIMPLE  = T")
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(InputError, match=r"pip install .cobaya_delens\[fits\]"):
        read_spectra(tmp_path / "cl.fits")


@pytest.mark.parametrize(
    ("pattern", "order", "unit"),
    [
        ("codes/FFP10*lensedCls.dat", "tt ee bb te", 1),
        ("codes/FFP10*lenspotentialCls.dat", "tt ee bb te pp", 1),
        ("codes/explanatory00_cl.dat", "tt ee te bb pp", T2),
        ("codes/explanatory00_cl_lensed.dat", "tt ee te bb pp", T2),
        ("planck/*minimum-theory*", "tt te ee bb pp", 1),
    ],
)
@pytest.mark.parametrize("keep_header", [True, False])
def test_published_theory(data_dir, write, pattern, order, unit, keep_header):
    (path,) = data_dir.glob(pattern)
    table = np.loadtxt(path)
    found = read_spectra(path if keep_header else write(table.T))
    assert found.lmin == table[0, 0]
    assert set(found) == {"ell", *order.split()}
    ell = table[:2000, 0].astype(int)
    for index, name in enumerate(order.split(), start=1):
        cl = table[:2000, index] * 2 * np.pi / (ell * (ell + 1))
        if name == "pp":
            cl /= ell * (ell + 1) if unit == 1 else 1
        np.testing.assert_allclose(found[name][ell], cl * (1 if name == "pp" else unit))


@pytest.mark.parametrize(
    ("pattern", "name"),
    [("wmap/wmap_tt*", "tt"), *((f"planck/*-{n.upper()}-full*", n) for n in ("tt", "te", "ee"))],
)
def test_published_data(data_dir, pattern, name):
    (path,) = data_dir.glob(pattern)
    ell, dl = np.loadtxt(path, usecols=(0, 1), unpack=True)
    np.testing.assert_allclose(read_spectra(path)[name][2:], 2 * np.pi * dl / (ell * (ell + 1)))
