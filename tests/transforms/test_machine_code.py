"""The store of compiled loops never stops a calculation, and never runs the wrong code."""

import importlib.util
import resource
import shutil
import sys

import numba
import pytest
from support import ROOT, python

from cobaya_delens.transforms import machine_code

SOURCE = """
from cobaya_delens.transforms.jit import compiled

@compiled
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Imports a compiled function afresh. ``factor`` stands for a formula from another module."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "store"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "loops.py").write_text(SOURCE)

    def load(factor):
        spec = importlib.util.spec_from_file_location("loops", tmp_path / "loops.py")
        module = importlib.util.module_from_spec(spec)
        module.FACTOR = factor
        monkeypatch.setitem(sys.modules, "loops", module)
        spec.loader.exec_module(module)
        return module.scaled

    return load


def stored(tmp_path):
    return [path for path in (tmp_path / "store").rglob("*") if path.is_file()]


def test_code_is_kept_for_each_type_until_any_source_changes(new_process, tmp_path, monkeypatch):
    first = new_process(2)
    assert (first(1.5), first(1j)) == (3, 2j)
    kept = new_process(3)
    assert (kept(1j), kept(1.5)) == (2j, 3)

    monkeypatch.setattr(machine_code, "_SOURCES", b"after an upgrade")
    assert new_process(3)(1.5) == 4.5
    (tmp_path / "loops.py").write_text(SOURCE + "# edited\n")
    assert new_process(4)(1.5) == 6
    assert len(stored(tmp_path)) == 2


@pytest.mark.parametrize("module", ["base/types", "transforms/vectors", "kernels/integrand"])
def test_the_hash_covers_every_folder_that_is_inlined(tmp_path, module):
    for folder in "base", "transforms", "kernels":
        shutil.copytree(
            ROOT / "cobaya_delens" / folder,
            tmp_path / folder,
            ignore=shutil.ignore_patterns("__pycache__"),
        )
    assert machine_code._hash_of_sources(tmp_path) == machine_code._SOURCES
    with (tmp_path / f"{module}.py").open("a") as file:
        file.write("\n")
    assert machine_code._hash_of_sources(tmp_path) != machine_code._SOURCES


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "one bit of the code": lambda data: data[:500] + bytes([data[500] ^ 1]) + data[501:],
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_file_is_replaced(new_process, tmp_path, damage):
    new_process(2)(1.5)
    (path,) = stored(tmp_path)
    path.write_bytes(damage(path.read_bytes()))
    assert new_process(3)(1.5) == 4.5
    assert new_process(4)(1.5) == 4.5


def test_a_full_disk_stops_nothing_and_leaves_nothing(new_process, tmp_path):
    function, limits = new_process(2), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        result = function(1.5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result == 3
    assert not stored(tmp_path)


def test_a_folder_that_is_lost_during_a_run_stops_nothing(new_process, tmp_path):
    function = new_process(2)
    shutil.rmtree(tmp_path / "store")
    (tmp_path / "store").write_text("")
    assert function(1.5) == 3


def test_with_compilation_off_the_error_names_the_setting():
    code = "import cobaya_delens; cobaya_delens.lens({'tt': [0, 0, 1]}, [0, 0, 1e-9])"
    done = python(code, check=False, NUMBA_DISABLE_JIT="1")
    assert "InputError: NUMBA_DISABLE_JIT is set" in done.stderr
