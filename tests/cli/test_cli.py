"""What every command promises: help, one-line errors, and no overwriting."""

import pytest
from support import ROOT, run

from cobaya_delens.cli import main

COMMANDS = ("delens", "plot", "wmap9", "calibrate", "examples", "cache")


def status(arguments):
    try:
        return main(arguments)
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_an_example(command, capsys):
    assert status([command, "--help"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert any(line.strip().startswith(f"cobaya-delens {command}") for line in lines)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("delens data.txt", "-o"),
        ("delens absent.txt -o out", "absent.txt"),
        ("delens data.txt -o old", "old.npz exists"),
        ("delens data.txt -o data --force", "one of the inputs"),
        ("delens data.txt -o data.txt/out", "no writable folder"),
        ("delens data.txt -o folder/", "prefix"),
        ("delens data.txt data.txt -o out", "given twice"),
        ("delens data.txt data.txt --spectrum tt -o out", "once per file"),
        ("delens data.txt -o out --lmin 500", "No band lies"),
        ("delens data.txt -o out --param ns", "NAME=VALUE"),
        ("delens data.txt -o out --param n=1", "CAMB refused"),
        ("delens data.txt -o out --param ns=high", "CAMB refused"),
        ("delens data.txt -o out --potential data.txt", "no lensing potential"),
        ("delens data.txt -o out --potential-covariance data.txt", "--potential-bandpowers"),
        ("delens data.txt -o out --sky round", "invalid choice"),
        ("wmap9 --data data.txt -o out", "every ℓ from 2 to 1200"),
        ("wmap9 --data data.txt -o old", "--force"),
        ("wmap9 --data data.txt -o out --paper --order 3", "--paper means"),
        ("calibrate --r -1", "--r must be"),
        ("examples data.txt", "no writable folder"),
        ("cache purge", "invalid choice"),
    ],
)
def test_bad_input_gives_one_line_and_writes_nothing(line, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = "# ell TT error\n" + "".join(f"{ell} 1000 300\n" for ell in range(2, 40))
    files = {"data.txt": table, "old.npz": "precious"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert status([*line.split(), *(["-q"] if line else [])]) in (1, 2)
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_examples_are_copied_and_edits_are_kept(tmp_path):
    run("cobaya-delens", "examples", cwd=tmp_path)
    copied = tmp_path / "yamls"
    assert {p.name for p in copied.iterdir()} == {p.name for p in (ROOT / "yamls").iterdir()}
    (copied / "quickstart.yaml").write_text("edited")
    assert main(["examples", str(copied)]) == 1
    assert (copied / "quickstart.yaml").read_text() == "edited"
    assert main(["examples", str(copied), "--force"]) == 0
    assert (copied / "quickstart.yaml").read_text() == (ROOT / "yamls/quickstart.yaml").read_text()
