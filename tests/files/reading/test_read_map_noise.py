"""A survey's noise curves, in the forms in which people save and publish them."""

import numpy as np
import pytest

from cobaya_delens import AccuracyWarning, InputError, white_noise
from cobaya_delens.base.units import to_dl
from cobaya_delens.files.reading import read_map_noise
from cobaya_delens.maps.survey import Survey

ELL = np.arange(20, 1201, 5)
WHITE = white_noise(1200, noise_t=3, noise_p=5, beam=8)
NOISE = {**WHITE, "bb": 2 * WHITE["bb"]}
TT, EE, BB = (NOISE[name][ELL] for name in ("tt", "ee", "bb"))
ARCMIN2 = (np.pi / 10800) ** 2
SO = "so_ilc_noise/SO_LAT_Nell_{}_baseline_fsky0p4_ILC_CMB{}.txt"


@pytest.fixture
def write(tmp_path):
    def write_table(columns, header="", name="n.txt", **options):
        np.savetxt(tmp_path / name, np.column_stack(columns), header=header, **options)
        return tmp_path / name

    return write_table


def noise_of(curves, lmax=1300):
    return Survey.from_options({"curves": curves, "lmax": 1000}).maps.spectra(lmax)


def assert_is_the_noise(curves):
    found = noise_of(curves)
    for name, expected in NOISE.items():
        assert found[name][20:1201] == pytest.approx(expected[20:], rel=1e-4, abs=0)
        assert np.isinf(found[name][1201:]).all()


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", [ELL, TT, EE, BB]),
        ("", [ELL, TT, 0 * ELL, EE, BB]),
        ("A survey of 3 uK-arcmin with a beam of 8 arcmin\nell a b c", [ELL, TT, EE, BB]),
        ("ell EE BB TT", [ELL, EE, BB, TT]),
        ("N_BB N_l^TT L NlEE TE", [BB, TT, ELL, EE, 0 * ELL]),
        ("multipole noise_B noise_P noise_T", [ELL, BB, EE, TT]),
        ("EE BB TT", [ELL, EE, BB, TT]),
        ("The noise of EE, BB and TT against the multipole", [ELL, EE, BB, TT]),
        ("ell TT[mK^2] EE[uK^2] BB [K^2]", [ELL, TT / 1e6, EE, BB / 1e12]),
        ("units = nK^2\nell TT EE BB", [ELL, TT * 1e6, EE * 1e6, BB * 1e6]),
        ("Raw noise in mK^2", [ELL, TT / 1e6, EE / 1e6, BB / 1e6]),
        ("ell TT[uK^2 arcmin^2] EE[(uK-arcmin)^2] BB[μK²]", [ELL, TT / ARCMIN2, EE / ARCMIN2, BB]),
        (r"Noise in $\mu\mathrm{K}^2$", [ELL, TT, EE, BB]),
        (r"ell TT[\mu{\rm K}^2] EE[$\mathrm{mK}^{2}$] BB[\mu\,K^2]", [ELL, TT, EE / 1e6, BB]),
        ("N_l = (6 uK arcmin)^2 exp[l(l+1) theta^2 / 8 ln 2]", [ELL, TT, EE, BB]),
        ("N_l = (depth mK)^2 / B_l^2, and T^2 = 7.4 K^2", [ELL, TT, EE, BB]),
        ("N_l = w exp(l^2 s^2) [K^2]", [ELL, TT / 1e12, EE / 1e12, BB / 1e12]),
        ("from l = 20", [ELL, TT, EE, BB]),
        ("ell nl_ilc_ee nl_ilc_bb nl_ilc_tt", [ELL, EE, BB, TT]),
        ("mult N(EE) N(TT) N(BB)", [ELL, EE, TT, BB]),
        ("ell EE beam_BB TT BB", [ELL, EE, ELL, TT, BB]),
        ("Column 2 = BB noise\nColumn 3 = TT noise\nColumn 4 = EE noise", [ELL, BB, TT, EE]),
        ("ell Dl_TT Cl_EE Nl_BB", [ELL, to_dl(NOISE["tt"])[ELL], EE, BB]),
    ],
)
def test_the_header_gives_the_order_and_the_units(write, header, columns):
    assert_is_the_noise(write(columns, header, encoding="utf-8"))


@pytest.mark.parametrize("options", [{"encoding": "utf-16"}, {"encoding": "utf-8-sig"}, {}])
@pytest.mark.parametrize("mark", [" ", ",", ";", "\t"])
def test_any_encoding_and_separator(write, options, mark):
    header = mark.join(["ell", "BB", "EE", "TT"])
    assert_is_the_noise(write([ELL, BB, EE, TT], header, delimiter=mark, comments="", **options))


def test_lists_files_and_options_may_be_mixed(write):
    assert_is_the_noise({name: curve.tolist() for name, curve in NOISE.items()})
    path = write([ELL, BB / 1e6, EE / 1e6, TT / 1e6], "ell TT EE BB")
    assert_is_the_noise({"file": path, "columns": "ell bb ee tt", "units": "mK2"})
    curves = {
        "tt": {"file": write([ELL, 2 * TT, TT], "ell first second", "t.txt"), "column": "second"},
        "ee": str(write([ELL, EE], name="e.txt")),
        "bb": NOISE["bb"].tolist(),
    }
    assert_is_the_noise(curves)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("", [ELL, TT], "2 columns"),
        ("", [ELL, TT, -EE], "line 1: .*negative or NaN noise in ee"),
        ("", [ELL, to_dl(NOISE["tt"])[ELL], EE], "ℓ factor"),
        ("", [ELL[:50], TT[:50], EE[:50]], "too short"),
        ("", [np.append(ELL[:-1], 3e9), TT, EE], "line 237: .*100000"),
        ("temperature (TT)\ncolumns: [ell] [Deproj-0] [Deproj-1]", [ELL, TT, TT], "has no EE"),
        ("ell TT BB", [ELL, TT, BB], "has no EE"),
        ("ell EE BB TT", [ELL, EE, TT], "names 4 columns, and it has 3"),
        ("ell TT TT EE", [ELL, TT, TT, EE], "several columns of one"),
        ("ell TT TE EE", [ELL, TT, TT, EE], "noise in TE"),
        ("ell TT[uK-arcmin] EE[uK-arcmin]", [ELL, TT, EE], "uk-arcmin, is not one of a power"),
        ("in mK^2 or uK^2", [ELL, TT, EE], "several units"),
        ("ell N_90 N_150", [ELL, TT, EE], r"\(N_90, N_150\) are not named.*columns.*units"),
        ("1 multipole\n2 EE\n3 TT", [ELL, EE, TT], "order of the columns in doubt"),
        ("in units of 1e-6 uK^2", [ELL, TT * 1e6, EE * 1e6], r"unit, 1e-6 uk\^2"),
        ("Noise in K^2", [ELL, TT, EE], "read in K2.*no survey"),
        ("Noise in mK^2", [ELL, TT, EE], "read in mK2.*no survey"),
        ("", [ELL, TT, EE / 1e12], "read in muK2, the least noise of ee"),
        ("", [ELL, TT, EE * (ELL != 500)], "line 97: .*zero"),
        ("", [ELL, TT, 0 * EE], "line 1: .*zero"),
    ],
)
def test_what_cannot_be_obeyed_is_refused_by_name(write, header, columns, message):
    with pytest.raises(InputError, match=message):
        noise_of(write(columns, header))


@pytest.mark.parametrize(
    ("column", "expected"), [(2, [6.44855e-5, 1.26999e-5]), ("Deproj-1", [4.46057e-4, 1.86397e-5])]
)
def test_the_simons_observatorys_file_for_each_field(data_dir, column, expected):
    files = {"tt": data_dir / SO.format("T_atmv1", ""), "ee": data_dir / SO.format("P", "_E")}
    found = noise_of({name: {"file": path, "column": column} for name, path in files.items()})
    assert [found["tt"][1000], found["ee"][1000]] == pytest.approx(expected, rel=1e-9)
    assert np.isinf(found["tt"][:40]).all()
    for curves, message in [
        (files["tt"], "only TT, and has no EE"),
        (files, "2 Deproj-0, 3 Deproj-1"),
        ({"tt": {"file": files["ee"], "column": column}}, "says EE, and it is given for TT"),
        ({"tt": {"file": files["tt"], "column": 1}}, "no column 1 of noise"),
        ({"tt": {"file": files["tt"], "colum": 2}}, "Unknown entry"),
    ]:
        with pytest.raises(InputError, match=message):
            noise_of(curves)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("ell D_TT D_EE", None),
        ("ell Dl_T Dl_P", None),
        ("ell Dl_noise_TT Dl_noise_EE", None),
        ("ell TT_Dl EE_Dl", None),
        ("ell Dl_TT Dl_EE", "ell tt ee"),
        ("ell TT EE", "ell Dl_TT Dl_EE"),
    ],
)
def test_any_name_of_d_l_is_converted(write, header, columns):
    """From l=400 on, the curve's shape does not show the factor."""
    ell = np.arange(400, 1201)
    path = write([ell, *(to_dl(NOISE[name])[ell] for name in ("tt", "ee"))], header)
    found = read_map_noise(path, columns=columns)
    for name in "tt", "ee":
        assert found[name][ell] == pytest.approx(NOISE[name][ell], rel=1e-9, abs=0)


def test_a_name_that_is_given_as_c_l_overrules_the_header(write):
    path = write([ELL, TT, EE], "ell Dl_TT Dl_EE")
    found = read_map_noise(path, columns="ell Cl_TT Cl_EE")
    assert found["tt"][ELL] == pytest.approx(TT, rel=1e-9, abs=0)


def test_zeros_before_the_first_observed_multipole_are_padding(write):
    found = read_map_noise(write([ELL, TT * (ELL >= 40), EE * (ELL >= 25)]))
    for name, first in ("tt", 40), ("ee", 25):
        assert np.isinf(found[name][:first]).all()
        assert found[name][first:] == pytest.approx(NOISE[name][first:], rel=1e-4, abs=0)


def test_a_huge_noise_stands_for_a_field_that_is_not_observed(write):
    assert read_map_noise(write([ELL, 1e10 + 0 * ELL, EE]))["tt"][100] == pytest.approx(1e10)


def test_unusual_noise_is_warned_of_before_any_cache_is_asked(write):
    lists = {name: (curve / 1e12).tolist() for name, curve in NOISE.items()}
    for curves in lists, {"file": write([ELL, TT / 1e12, EE / 1e12]), "units": "muK2"}:
        with pytest.warns(AccuracyWarning, match="least noise"):
            Survey.of_maps({"curves": curves})
