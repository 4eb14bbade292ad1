"""cobaya-delens calibrate."""

import re

import pytest

from cobaya_delens.cli import main

pytestmark = pytest.mark.slow


def test_table_and_figures_with_tensors(tmp_path, capsys):
    assert (
        main(["calibrate", "--cosmology", "wmap7", "--r", "0.05", "-o", str(tmp_path / "c")]) == 0
    )
    text = (tmp_path / "c.txt").read_text()
    assert text in capsys.readouterr().out

    def rows(label):
        lines = [line for line in text.splitlines() if line.strip().startswith(label)]
        return [[float(x) for x in re.findall(r" (\d\.\de[-+]\d+)", line)][:3] for line in lines]

    (printed,), paper, ours = (
        rows("paper, as printed"),
        rows("paper's settings"),
        rows("our defaults"),
    )
    assert paper[0] == pytest.approx(printed, rel=0.4)
    assert max(ours[0]) < 1e-4
    assert max(ours[2]) < 2e-4
    assert 2e-3 < max(rows("exact, tail of planck2018")[2]) < 0.05
    assert {path.name for path in tmp_path.glob("*.png")} == {
        f"c_wmap7_{name}.png" for name in ("accuracy", "sky", "series")
    }
