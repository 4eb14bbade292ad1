"""Files as people save them give the same numbers, or a message with the line."""

import gzip
import subprocess
import sys

import numpy as np
import pytest

from cobaya_delens import InputError
from cobaya_delens.files import reading
from cobaya_delens.files.reading.columns.names import parse_name
from cobaya_delens.files.reading.raw.text import decode

ELL = np.arange(2, 12)
TT = 1000.25 - 7.5 * ELL
CSV = "ell,Dl_TT [µK²]\n" + "".join(f"{ell},{tt:.6e}\n" for ell, tt in zip(ELL, TT, strict=True))
PLAIN = "# " + CSV.replace(",", "  ")

SAVED_FORMS = {
    "plain": PLAIN.encode(),
    "csv": CSV.encode(),
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CSV.replace(",", "\t").encode("utf-16"),
    "utf16 without mark": PLAIN.encode("utf-16-be"),
    "utf32": PLAIN.encode("utf-32"),
    "code page": CSV.encode("cp1252"),
    "other code page": ("# Спектр Ѓ ђ\n" + PLAIN.replace("µK²", "uK2")).encode("cp1251"),
    "gzip": gzip.compress(PLAIN.encode()),
    "crlf": PLAIN.replace("\n", "\r\n").encode(),
    "cr": PLAIN.replace("\n", "\r").encode(),
    "semicolons": CSV.replace(",", ";").encode(),
    "decimal commas": CSV.replace(",", ";").replace(".", ",").encode(),
    "decimal commas and spaces": PLAIN.replace(".", ",").encode(),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CSV.splitlines()).encode(),
    "title": ("Spectrum of run 7,\n,\n" + CSV).encode(),
    "blank lines": PLAIN.replace("\n", "\n\n").encode(),
    "trailing commas": CSV.replace("\n", ",,\n").encode(),
    "column of labels": CSV.replace("\n", ",checked\n").encode(),
    "fortran": PLAIN.replace("e+", "D+").encode(),
    "fortran without letter": PLAIN.replace("e+", "+0").encode(),
    "no final newline": PLAIN.rstrip().encode(),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_give_the_same_spectrum(tmp_path, form):
    path = tmp_path / "spectrum.txt"
    path.write_bytes(SAVED_FORMS[form])
    spectra = reading.read_spectra(path)
    np.testing.assert_allclose(spectra["tt"][2:], 2 * np.pi * TT / (ELL * (ELL + 1)), rtol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
@pytest.mark.parametrize("header", ["L ρ²", "# EE $\\mu$ χ²", "# ✓ σ", "# spectrum ###"])
def test_a_few_symbols_among_many_digits_are_kept(header, encoding):
    for rows in 1, 200:
        text = header + "\n2 1.25e-03" * rows
        assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize(
    ("line", "text", "cause"),
    [
        (2, "2  98O.5", "not a number"),
        (2, "2x  980.5", "not a number"),
        (2, "about 2,980.5,1", "not a number"),
        (2, "n/a  9.805e+02", "not a number"),
        (5, "#VALUE!  960.0", "not a number"),
        (5, "5  *******", "not a number"),
        (5, "5", "columns"),
        (5, "5  nan", "NaN"),
        (5, "4  960.0", "repeats"),
        (5, "5  1,234", "thousands"),
        (11, "Total  9000", "not a number"),
        (11, "11  9.17", "stops inside"),
    ],
)
def test_damage_is_refused_with_its_line(tmp_path, line, text, cause):
    lines = PLAIN.splitlines()
    lines[line - 1] = text
    path = tmp_path / "spectrum.txt"
    path.write_text("\n".join(lines), encoding="utf-8")
    with pytest.raises(InputError, match=f"spectrum.txt: line {line}: .*{cause}"):
        reading.read_spectra(path)


@pytest.mark.parametrize("reader", [name for name in reading.__all__ if name.startswith("read")])
@pytest.mark.parametrize("content", [None, "folder", b"", b"# words\n", bytes(range(256))])
def test_unusable_files_give_one_line_with_the_name(tmp_path, reader, content):
    path = tmp_path / "input.dat"
    if content == "folder":
        path.mkdir()
    elif content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=r"input\.dat") as caught:
        getattr(reading, reader)(path)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "meaning"),
    [
        ("ℓ", ("ell", None, None)),
        (r"$\ell$", ("ell", None, None)),
        ("L_min", ("lmin", None, None)),
        ("3:EE", ("value", "ee", None)),
        (r"$D_\ell^{\rm TE}$", ("value", "te", "dl")),
        ("ClBB", ("value", "bb", "cl")),
        ("Dl_TT_uK2", ("value", "tt", "dl")),
        ("TT (μK^2)", ("value", "tt", None)),
        ("dd", ("value", "pp", None)),
        ("-dDl", ("error_minus", None, "dl")),
        ("ERRUP", ("error_plus", None, None)),
        ("sigma_EE", ("error", "ee", None)),
        ("tt_err", ("error", "tt", None)),
        ("TB", ("skip", "other", None)),
        ("dT", ("skip", "other", None)),
        ("tt_noise", ("unknown", None, None)),
    ],
)
def test_column_names(name, meaning):
    column = parse_name(name)
    assert (column.role, column.spectrum, column.factor) == meaning


def test_readers_import_no_heavy_package():
    code = "import sys, cobaya_delens.files.reading; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"astropy", "camb", "cobaya", "matplotlib"} & set(loaded.stdout.split())
