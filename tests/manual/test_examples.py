"""Every file in yamls/, and every example in the README and the docs, is run."""

import json
import re
import shutil
from importlib.util import find_spec

import numpy as np
import pytest
from cobaya.run import run as cobaya_run
from cobaya.yaml import yaml_load
from support import PLANCK, PLIK, ROOT, run

from cobaya_delens.wmap9 import download

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS_DATA = re.compile(
    r"wmap|plik|planck_(?!cib)|COM_|smica|act_dr6|spt3g|joint\.npz|job\.yaml", re.IGNORECASE
)
NUMBER = re.compile(r"\d+\.\d+")
#: What an example names, and the module that it then needs.
NEEDS_MODULE = {"CosmoPower": "cosmopower_jax", "candl.": "candl", "sacc": "sacc"}
#: The folders of the repository candl_data, and those of the test data that hold their files.
CANDL_DATA = {
    "ACT_DR6_CMB_only_v0": "act_dr6_lite/candl",
    "ACT_DR6_Lens_v1": "act_dr6_lensing_candl",
    "SPT3G_2018_TTTEEE_v0": "spt3g_2018_lite",
    "SPT3G_2018_Lens_v0": "spt3g_2018_lensing",
}

pytestmark = pytest.mark.slow


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def as_downloaded(data, folder):
    """Put the test data where the pages' commands download them to."""
    (folder / "candl_data/candl_data").mkdir(parents=True)
    for name, ours in CANDL_DATA.items():
        (folder / "candl_data/candl_data" / name).symlink_to(data / ours)
    (lensing := folder / "spt_act_likelihood/act_dr6_spt_lenslike").mkdir(parents=True)
    (lensing / "data").symlink_to(data / "act_planck_spt_lensing")
    installed = download.installed_path(folder / "packages")
    installed.parent.mkdir(parents=True)
    shutil.copy(data / "wmap" / download.FILE_NAME, installed)
    for path in (data / "cobaya_packages/data").iterdir():
        (folder / "packages/data" / path.name).symlink_to(path)


def follow(page, folder):
    """Run a page's commands, but for downloads and chains, and check their output and figures."""
    script = "".join(blocks(page, "sh"))
    script = re.sub(r"(?m)^(git|pip|cobaya-install|cobaya-run) .*", "", script)
    script = re.sub(r"(?m)^cobaya-delens fit (?!.*--no-chain).*", "", script)
    printed = run("bash", "-ec", script, cwd=folder).stdout
    # The page's output, to within what CAMB's version changes.
    for line in "".join(blocks(page, "text")).splitlines():
        if numbers := NUMBER.findall(line):
            start = re.match(r"\S+ +\D*", line)[0].strip()
            found = next(each for each in printed.splitlines() if each.startswith(start))
            expected = pytest.approx([float(x) for x in numbers], rel=0.05, abs=1e-5)
            assert [float(x) for x in NUMBER.findall(found)] == expected
    promised = set(re.findall(r"[` ](\w+\.png)", page.read_text()))
    assert promised
    for name in promised:  # a name that starts with _ follows a prefix
        assert any(folder.glob(f"*/*{name}" if name.startswith("_") else name))
    return printed


@pytest.fixture(scope="session")
def joint(data_dir, tmp_path_factory):
    """The .npz that the commands of docs/combined.md end in."""
    as_downloaded(data_dir, folder := tmp_path_factory.mktemp("joint"))
    follow(ROOT / "docs/combined.md", folder)
    return folder / "joint.npz"


@pytest.fixture
def workplace(request, tmp_path, monkeypatch):
    """An empty folder; call the result with an example's text to bring in the data it names."""
    monkeypatch.chdir(tmp_path)

    def prepare(text):
        for word, module in NEEDS_MODULE.items():
            if word in text and not find_spec(module):
                pytest.skip(f"{module} is not installed")
        if not NEEDS_DATA.search(text):
            return
        data = request.getfixturevalue("data_dir")
        for path in (*data.iterdir(), *data.glob("*/*.*")):
            if not (tmp_path / path.name).exists():
                (tmp_path / path.name).symlink_to(path)
        as_downloaded(data, tmp_path)
        monkeypatch.setenv("COBAYA_PACKAGES_PATH", str(tmp_path / "packages"))
        if "planck_intrinsic" in text:
            shutil.copy(request.getfixturevalue("planck_intrinsic"), tmp_path)
        for name in (name for name in ("joint.npz", "job.yaml") if name in text):
            shutil.copy(request.getfixturevalue("joint").with_name(name), tmp_path)

    return prepare


@pytest.mark.parametrize("path", sorted((ROOT / "yamls").iterdir()), ids=lambda path: path.name)
def test_cobaya_run_test_passes(path, workplace, cobaya_run_here):
    workplace(path.read_text())
    assert "Test initialization successful" in cobaya_run_here("--test", path)


@pytest.mark.parametrize("name", ["alens", "free_potential", "tied_potential"])
def test_the_emulator_chains_start_near_their_best_fit(name, workplace):
    text = (ROOT / f"yamls/emulator_{name}.yaml").read_text()
    workplace(text)
    info = yaml_load(text)
    info["sampler"]["mcmc"].update(max_samples=30, seed=1)
    _, sampler = cobaya_run(info)
    # plik_lite has 613 bands, and Planck's best fit a chi2 of 584.
    assert 570 < sampler.products()["sample"][f"chi2__{PLIK}"].min() < 610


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


@pytest.mark.parametrize("name", ["intrinsic", "forecasts", "survey"])
def test_a_worked_pages_commands_end_in_its_figures(name, workplace, tmp_path):
    page = ROOT / f"docs/{name}.md"
    workplace("".join(blocks(page, "sh")))
    follow(page, tmp_path)


def test_the_lensing_study_agrees_with_a_fit_by_camb_alone(tmp_path, data_dir):
    # The reference's job is the page's, except that ACT has its own calibration.
    reference = json.loads((data_dir / "reference/fit.json").read_text())
    for entry in (*reference["job"]["spectra"].values(), *reference["job"]["potential"].values()):
        entry["file"] = str(data_dir / entry["file"])
    (tmp_path / "job.yaml").write_text(json.dumps(reference["job"]))
    printed = follow(ROOT / "docs/fit.md", tmp_path)
    rows = {words[0]: words[1:] for words in map(str.split, printed.splitlines()) if words}
    expected = reference["models"]["amplitudes"]
    del expected["chi2"]
    for name, (best, error) in expected.items():
        assert float(rows[name][0]) == pytest.approx(best, abs=0.15 * error)
        assert float(rows[name][1]) == pytest.approx(error, rel=0.07)


@pytest.mark.parametrize(
    "text",
    [pytest.param(b, id=f"{p.name}-{i}") for p in PAGES for i, b in enumerate(blocks(p, "yaml"))],
)
def test_yaml_examples_run(text, workplace):
    """An example that gives no sampler is a fragment, and is evaluated at Planck's best fit."""
    workplace(text)
    info = yaml_load(text)
    if "sampler" not in info:
        # 0.06 eV is CAMB's default, and the emulator has no such parameter.
        cosmology = {name: value for name, value in PLANCK.items() if name != "mnu"}
        info.update(params={**cosmology, **info.get("params", {})}, sampler={"evaluate": None})
    _, sampler = cobaya_run(info)
    assert np.isfinite(sampler.products()["sample"]["chi2"][0])
