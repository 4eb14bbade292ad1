"""What a header states is obeyed, or refused by name."""

import numpy as np
import pytest

from cobaya_delens import (
    AccuracyWarning,
    InputError,
    read_bandpowers,
    read_efficiency,
    read_potential_bandpowers,
    read_spectra,
)
from cobaya_delens.base.units import potential_factor, to_dl
from cobaya_delens.files.reading.curves import read_correlation

LOWER = np.arange(300, 1000, 100)


@pytest.fixture
def write(tmp_path):
    def write_table(columns, header="", name="table.txt"):
        np.savetxt(tmp_path / name, np.column_stack(columns), header=header, encoding="utf-8")
        return tmp_path / name

    return write_table


def first_bin(data):
    return data.windows["tt"][[0], :].nonzero()[1][[0, -1]].tolist()


@pytest.fixture
def tt(planck):
    values = to_dl(planck.lensed["tt"])[LOWER + 25]
    return values, values / 50


@pytest.mark.parametrize("width", [50, 100], ids=["gaps", "shared"])
@pytest.mark.parametrize(
    ("statement", "skipped"),
    [
        ("Each bin is lmin <= l < lmax.", (0, 1)),
        ("bins: ℓ_min < ℓ ≤ ℓ_max", (1, 0)),
        ("ell_min < ell < ell_max", (1, 1)),
        ("Bins are [lmin, lmax)", (0, 1)),
        ("Bins are (l_lo, l_hi]", (1, 0)),
        ("The lower edge is exclusive", (1, 0)),
        ("lmin is included, lmax is not included", (0, 1)),
        ("from lmin up to but not including lmax", (0, 1)),
    ],
)
def test_a_bin_has_the_edges_that_the_header_includes(write, tt, width, statement, skipped):
    expected, edges = [300 + skipped[0], 300 + width - skipped[1]], [LOWER, LOWER + width]
    path = write([*edges, *tt], f"{statement}\nlmin lmax Dl_TT sigma")
    assert first_bin(read_bandpowers(path)) == expected
    options = {"edges": write(edges, statement, "edges.txt")}
    assert first_bin(read_bandpowers(write(tt, "Dl_TT sigma"), **options)) == expected


def test_a_list_of_edges_may_exclude_the_lower_ones(write, tt):
    edges = write([np.append(LOWER, 1000)], "lower edge exclusive", "edges.txt")
    assert first_bin(read_bandpowers(write(tt, "Dl_TT sigma"), edges=edges)) == [301, 400]


@pytest.mark.parametrize(
    ("centre", "last", "expected"),
    [(24.5, 50, [300, 349]), (25.5, 50, [301, 350]), (25, 50, [300, 350]), (24, 49, [300, 349])],
)
def test_without_a_statement_only_exact_centres_exclude_an_edge(write, tt, centre, last, expected):
    path = write([LOWER + centre, LOWER, LOWER + last, *tt], "ell lmin lmax Dl_TT sigma")
    assert first_bin(read_bandpowers(path)) == expected


def test_bins_that_overlap_by_their_own_statement_are_refused(write, tt):
    path = write([LOWER, LOWER + 100, *tt], "lmin <= l <= lmax\nlmin lmax Dl_TT sigma")
    with pytest.raises(InputError, match="overlaps"):
        read_bandpowers(path)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("Dl_TT[uK^2] sigma[mK^2]", "differ in their units"),
        ("Dl_TT sigma_Cl", "differ in their units or ℓ factors"),
        ("Dl_TT error[%]", r"unit of its column error\[%\]"),
        ("TT[uK^2 arcmin^2] sigma", "unit of its column TT"),
    ],
)
def test_columns_on_scales_that_we_do_not_read_are_refused(write, tt, names, message):
    path = write([LOWER, LOWER + 49, *tt], f"lmin lmax {names}")
    with pytest.raises(InputError, match=message):
        read_bandpowers(path)
    data = read_bandpowers(path, columns="lmin lmax value error", spectrum="tt", units="muK2")
    np.testing.assert_allclose(data.values, tt[0])


@pytest.mark.parametrize("name", ["rho", "residual", "efficiency[percent]", "1-rho^2", "rho_TT"])
def test_a_curve_that_is_no_efficiency_is_refused(write, name):
    with pytest.raises(InputError, match="fraction of the potential's power"):
        read_efficiency(write([LOWER, LOWER / 1000], f"L {name}"))


@pytest.mark.parametrize("shift", [1, 2])
def test_polarisation_below_the_quadrupole_shows_a_shifted_ell(write, planck, shift):
    ell = np.arange(2, 1500)
    tt, ee = (to_dl(planck.lensed[name])[ell] for name in ("tt", "ee"))
    with pytest.warns(AccuracyWarning, match=f"EE below ℓ=2.*too low by {shift}"):
        read_spectra(write([ell - shift, tt, ee], "L TT EE"))
    with pytest.warns(AccuracyWarning, match="EE below ℓ=2"):
        read_bandpowers(write([ell - shift, ee, ee / 3], "L Dl_EE sigma"))
    with_dipole = [np.append(1, ell), np.append(1000, tt), np.append(0, ee)]
    assert read_spectra(write(with_dipole, "L TT EE"))["ee"][2] == pytest.approx(
        planck.lensed["ee"][2]
    )


@pytest.mark.parametrize(
    ("header", "first", "has_centres", "option"),
    [
        ("A row per band; the columns are L = 1 ... 240", 1, False, None),
        ("Bands over L = 20-219. The first column is L=2", 2, False, None),
        ("columns start at ell = 20", 20, False, None),
        ("", 1, True, None),
        ("", 0, True, None),
        ("L = 0 to 239", 1, False, 1),
        ("", 1, False, "missing"),
    ],
)
def test_the_first_multipole_of_windows_by_band(write, planck, header, first, has_centres, option):
    ell, pp = first + np.arange(240), planck.unlensed["pp"]
    weights = (ell // 20 == np.arange(1, 11)[:, None]) / 20
    kappa = weights @ (pp[ell] * potential_factor(ell, "kappa"))
    columns = [weights @ ell, kappa, kappa / 50][not has_centres :]
    path = write(columns, "L " * has_centres + "kk error")
    options = {"windows": write(weights.T, header, "windows.txt")}
    if option == "missing":
        with pytest.warns(AccuracyWarning, match="window_first_ell"):
            assert read_potential_bandpowers(path, **options).lmin[0] == 19
        return
    measured = read_potential_bandpowers(path, window_first_ell=option, **options)
    assert (measured.lmin[0], measured.lmax[0]) == (20, 39)
    np.testing.assert_allclose(measured.bin(pp), measured.values, rtol=1e-9)


@pytest.mark.parametrize("name", ["rho^2", "ρ²", "rho2", "rho_sq", r"$\rho_L^{2}$", "rho_pol**2"])
def test_rho_squared_is_an_efficiency_and_no_correlation(write, name):
    path = write([LOWER, LOWER / 1000], f"L {name}")
    assert read_efficiency(path)[500] == 0.5
    with pytest.raises(InputError, match="not its square"):
        read_correlation(path)


@pytest.mark.parametrize("name", ["tt", "te", "ee"])
def test_act_dr6s_own_tables(write, data_dir, name):
    published = read_bandpowers(data_dir / "act_dr6_lite/candl", spectrum=name)
    centres = np.floor(published.ell / 25 + 0.5) * 25 + 0.5
    header = "ACT DR6 combined spectrum\nbin_center, Dl(data, fg sub), sigma(Dl(data))"
    columns = [centres, published.values, published.errors]
    data = read_bandpowers(write(columns, header, f"fg_subtracted_{name.upper()}.dat"))
    np.testing.assert_allclose([data.ell, data.values, data.errors], columns)


@pytest.mark.parametrize(
    "names",
    ["Dl(TT, clean), sigma(Dl(TT)), skip", "TT, error, TT(best fit)", "TT, error, error(relative)"],
)
def test_a_remark_in_brackets_never_displaces_a_plain_name(write, tt, names):
    data = read_bandpowers(write([LOWER, LOWER + 49, *tt, 2 * tt[0]], f"lmin, lmax, {names}"))
    np.testing.assert_allclose([data.values, data.errors], tt)
