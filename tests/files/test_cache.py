"""Whatever happens to the disk cache, the answer is right and there is one warning."""

import logging
import os
import resource
import shutil
import signal
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, python

from cobaya_delens.cli import main
from cobaya_delens.files.cache import DiskCache

LMAX = 200
KINDS = ("first table", "second table", "third table", "fourth table")


@pytest.fixture
def solve(caplog):
    """Fetch four entries, check them, and return the counts of builds and warnings."""

    def contents(kind):
        return {"rest": np.random.default_rng(KINDS.index(kind)).random((LMAX, LMAX))}

    def solve(folder, size_gb=None):
        caplog.clear()
        cache = DiskCache(folder, size_gb)
        for kind in KINDS:
            with caplog.at_level(logging.INFO):
                found = cache.fetch({"kind": kind, "lmax": LMAX}, partial(contents, kind))
            np.testing.assert_equal(found, contents(kind))
        return caplog.text.count("Building the"), caplog.text.count("WARNING")

    return solve


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the cache was unpickled",)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-1000]),
    "empty": lambda path: path.write_bytes(b""),
    "one bit": flip_a_byte,
    "pickled": lambda path: np.savez(path, **{**np.load(path), "rest": np.array([Trap()])}),
    "another entry": lambda path: np.savez(path, **{**np.load(path), "description": "{}"}),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damaged_entries_are_rebuilt(solve, tmp_path, damage):
    assert solve(tmp_path) == (4, 0)
    for path in tmp_path.glob("*.npz"):
        damage(path)
    assert solve(tmp_path) == (4, 1)
    assert solve(tmp_path) == (0, 0)


def test_a_process_killed_while_writing(solve, tmp_path):
    code = f"""
import os, signal, sys, numpy
from cobaya_delens.files.cache import DiskCache
os.fsync = lambda file: (os.ftruncate(file, 5000), os.kill(os.getpid(), signal.SIGKILL))
DiskCache(sys.argv[1]).fetch(dict(kind={KINDS[0]!r}, lmax={LMAX}), lambda: dict(a=numpy.ones(9000)))
"""
    assert python(code, tmp_path, check=False).returncode == -signal.SIGKILL
    assert not list(tmp_path.glob("*.npz"))
    assert solve(tmp_path) == (4, 1)
    assert not list(tmp_path.glob("*.partial"))


def test_a_full_disk(solve, tmp_path):
    """The system refuses the write midway, as it does when the disk fills."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        counts = solve(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert counts == (4, 1)
    assert {path.suffix for path in tmp_path.iterdir()} <= {".lock"}


@contextmanager
def read_only(folder):
    """Root may write anywhere, so it steps down to an ordinary user meanwhile."""
    is_root = os.geteuid() == 0
    folder.chmod(0o555)
    if is_root:
        os.seteuid(65534)
    try:
        yield
    finally:
        if is_root:
            os.seteuid(0)
        folder.chmod(0o755)


def test_a_read_only_folder(solve, tmp_path):
    for _ in ("writing", "reading"):  # whatever is imported on first use is imported now
        solve(tmp_path)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with read_only(folder):
            assert solve(folder) == (4, 1)
        solve(folder)
        with read_only(folder):
            assert solve(folder) == (0, 0)


def test_the_cap_removes_the_longest_unused_entries(tmp_path):
    cache, built = DiskCache(tmp_path, size_gb=2.5e-3), []

    def fetch(name):
        cache.fetch(
            {"kind": name, "lmax": 2}, lambda: built.append(name) or {"a": np.zeros(125_000)}
        )

    for name in "abacab":
        for entry in cache.entries():  # file times are too coarse to order calls this quick
            os.utime(entry.path, (entry.used - 10, entry.used - 10))
        fetch(name)
    assert built == list("abcb")
    assert sum(entry.size for entry in cache.entries()) < 2.5e6


def test_a_new_method_revision_makes_every_entry_afresh(tmp_path, monkeypatch):
    def fetch(value):
        return DiskCache(tmp_path).fetch({"kind": "any", "lmax": 2}, lambda: {"a": np.array(value)})

    assert [fetch(1)["a"], fetch(2)["a"]] == [1, 1]
    monkeypatch.setattr("cobaya_delens.files.cache.METHOD_REVISION", 1000)
    assert fetch(3)["a"] == 3


def test_an_entry_above_the_cap_is_not_stored(solve, tmp_path):
    assert solve(tmp_path, size_gb=1e-4) == (4, 1)
    assert not list(tmp_path.glob("*.npz"))


def test_the_command_lists_and_clears_only_our_files(solve, tmp_path, capsys):
    solve(tmp_path)
    others = {"notes.txt", "results.npz", "cobaya_delens-mine.npz"}
    for name in others:
        (tmp_path / name).write_text("keep")
    assert main(["cache", "--dir", str(tmp_path)]) == 0
    listing = capsys.readouterr().out
    assert "first table, lmax 200" in listing
    assert "4 entries" in listing
    assert main(["cache", "clear", "--dir", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == others


@pytest.mark.slow
def test_import_changes_no_setting_and_numba_needs_nowhere_to_write(tmp_path):
    shutil.copytree(
        ROOT / "cobaya_delens",
        tmp_path / "cobaya_delens",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    # A file in each folder's place stops even root from writing there.
    folders = [path.parent for path in tmp_path.glob("cobaya_delens/*/__init__.py")]
    for blocked in (*(folder / "__pycache__" for folder in folders), tmp_path / "home"):
        blocked.write_text("")
    code = """
import os, threading, numba, numpy, scipy.linalg, threadpoolctl
state = lambda: (dict(os.environ), threadpoolctl.threadpool_info(), threading.active_count())
before = state()
import cobaya_delens
assert cobaya_delens.__file__.startswith(os.getcwd())
smooth = {"tt": 1 / numpy.arange(1.0, 200) ** 2}
print(cobaya_delens.delens(smooth, numpy.zeros(99), tail=smooth, lmax=90, smooth=True)["tt"][1])
assert state() == before
"""
    home = str(tmp_path / "home")
    done = python(code, cwd=tmp_path, HOME=home, XDG_CACHE_HOME=home, NUMBA_CACHE_DIR="")
    assert done.stdout.strip() == "0.25"
