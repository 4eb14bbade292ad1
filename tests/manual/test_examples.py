"""Every file in yamls/, and every example in the README and the docs, is run."""

import re
import shutil

import numpy as np
import pytest
from cobaya.run import run as cobaya_run
from cobaya.yaml import yaml_load
from support import PLANCK, ROOT, run

import cobaya_delens
from cobaya_delens.wmap9 import download

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS_DATA = re.compile(r"wmap|plik|planck_|COM_|smica|FFP10|nlkk", re.IGNORECASE)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def workplace(request, tmp_path, monkeypatch):
    """An empty folder; call the result with an example's text to bring in the data it names."""
    monkeypatch.chdir(tmp_path)

    def prepare(text):
        if not NEEDS_DATA.search(text):
            return
        data = request.getfixturevalue("data_dir")
        for path in data.glob("*/*.*"):
            (tmp_path / path.name).symlink_to(path)
        installed = download.installed_path(tmp_path / "packages")
        installed.parent.mkdir(parents=True)
        shutil.copy(download.FILE_NAME, installed)
        plik = "data/planck_2018_pliklite_native"
        (tmp_path / "packages" / plik).symlink_to(data / "cobaya_packages" / plik)
        monkeypatch.setenv("COBAYA_PACKAGES_PATH", str(tmp_path / "packages"))
        if "planck_intrinsic" in text:
            shutil.copy(request.getfixturevalue("planck_intrinsic"), tmp_path)

    return prepare


@pytest.mark.parametrize("path", sorted((ROOT / "yamls").iterdir()), ids=lambda path: path.name)
def test_cobaya_run_test_passes(path, workplace):
    workplace(path.read_text())
    assert "Test initialization successful" in run("cobaya-run", "--test", path).stdout


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, workplace, capsys):
    """A page's examples run in turn. A comment "# prints X" after a call states its output."""
    code = "\n".join(blocks(page, "python"))
    workplace(code)
    exec(compile(code, page.name, "exec"), {})
    printed = capsys.readouterr().out.splitlines()
    promised = re.findall(r"# prints (.*)", code)
    assert promised
    assert [line for line in promised if line not in printed] == [], printed


@pytest.mark.parametrize(
    "text",
    [pytest.param(b, id=f"{p.name}-{i}") for p in PAGES for i, b in enumerate(blocks(p, "yaml"))],
)
def test_yaml_examples_run(text, workplace):
    """An example that gives no sampler is a fragment, and is evaluated at Planck's best fit."""
    workplace(text)
    info = yaml_load(text)
    if "sampler" not in info:
        info.update(params={**PLANCK, **info.get("params", {})}, sampler={"evaluate": None})
    _, sampler = cobaya_run(info)
    assert np.isfinite(sampler.products()["sample"]["chi2"][0])


def test_every_option_and_public_name_is_documented_and_every_link_works():
    reference = (ROOT / "docs/options.md").read_text()
    for name in set(cobaya_delens.__all__) - {"__version__"}:
        assert f"`{name}" in reference
    for defaults in (ROOT / "cobaya_delens/components").glob("*.yaml"):
        for option in yaml_load(defaults.read_text()):
            assert f"`{option}`" in reference
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
