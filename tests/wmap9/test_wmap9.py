"""The WMAP9 module, its download and its likelihood."""

import hashlib
import http.server
import socket
import sys
import threading
import time

import numpy as np
import pytest
from cobaya.component import ComponentNotInstalledError
from cobaya.install import install
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file
from support import ROOT, asks, chi2, free, run

from cobaya_delens import InputError, LensingKernel, delens, load_delensed
from cobaya_delens.base.units import to_cl, to_dl
from cobaya_delens.cli import main
from cobaya_delens.wmap9 import data_file, download

WMAP9 = "cobaya_delens.WMAP9"


@pytest.fixture(scope="module")
def path(data_dir):
    return data_dir / "wmap" / download.FILE_NAME


@pytest.mark.slow
def test_command_gives_the_independently_calculated_values(path, tmp_path):
    run(sys.executable, "-m", "cobaya_delens.wmap9", "--data", path, "-o", tmp_path / "v1.0")
    table = np.loadtxt(tmp_path / "v1.0.txt")
    np.testing.assert_allclose(table[:, :3], np.loadtxt(path)[:, :3], rtol=1e-8)
    rows = np.array([220, 540, 800]) - 2
    np.testing.assert_allclose(table[rows, 3], [6387.9, 2642.7, 3326.4], rtol=1e-3)
    assert table[rows[2], 4] == pytest.approx(787, abs=1)
    assert "muK^2" in (tmp_path / "v1.0.txt").read_text()
    assert (tmp_path / "v1.0.png").read_bytes().startswith(b"\x89PNG")

    result = load_delensed(tmp_path / "v1.0.npz")
    residual = result.bands.values - to_dl(result.tail["tt"])[2:1201]
    after = residual @ np.linalg.solve(result.bands.covariance, residual)
    for found in (after, result.settings["chi2_lensed"], result.settings["chi2_delensed"]):
        assert found == pytest.approx(1229, abs=0.5)
    assert np.sum((residual / result.lensed_errors) ** 2) == pytest.approx(1580, abs=5)
    contribution = (1 - table[:, 3] / table[:, 1])[598:799]
    assert np.sqrt(np.mean(contribution**2)) == pytest.approx(0.031, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--paper"], {"order": 2, "tail": None}),
        (
            ["--order", "1", "--sky", "flat", "--cosmology", "wmap7", "--param", "As=3e-9"],
            {"order": 1, "sky": "flat"},
        ),
    ],
)
def test_flags_give_what_the_core_gives(path, tmp_path, flags, options):
    assert main(["wmap9", "--data", str(path), "-o", str(tmp_path / "out"), *flags]) == 0
    result = load_delensed(tmp_path / "out.npz")
    lensed, errors = (to_cl(np.r_[0, 0, column]) for column in np.loadtxt(path)[:, 1:3].T)
    expected = delens({"tt": lensed}, result.pp, **{"tail": result.tail, **options})
    np.testing.assert_allclose(result.bands.values, to_dl(expected["tt"])[2:], atol=2e-3)
    kernel = LensingKernel(result.pp, 1200, sky=result.sky)
    covariance = kernel.delensed_covariance(errors**2, order=result.order)
    np.testing.assert_allclose(
        result.bands.errors, to_dl(np.diagonal(covariance) ** 0.5)[2:], rtol=1e-6
    )
    assert result.settings["cosmology"]["As"] == (3e-9 if "--param" in flags else 2.4e-9)


def test_a_cut_off_file_is_refused(path, tmp_path, capsys):
    (tmp_path / "cut.txt").write_text("".join(path.read_text().splitlines(True)[:700]))
    assert main(["wmap9", "--data", str(tmp_path / "cut.txt"), "-o", str(tmp_path / "out")]) == 1
    assert "Fetch the whole file" in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == ["cut.txt"]


CONTENT = b"# a stand-in for the spectrum\n" + b"2 1 1 1 1\n" * 900


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.hits.append(self.path)
        if self.path == "/missing":
            return self.send_error(404)
        if self.path == "/slow":
            return time.sleep(1)
        body = {"/page": b" <html>Busy</html>", "/changed": CONTENT.replace(b"2", b"3")}.get(
            self.path, CONTENT
        )
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:5000] if self.path == "/cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A loopback server in LAMBDA's place; call ``serve`` with a route."""
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.hits = []
    server.serve = lambda route, port=server.server_port: monkeypatch.setattr(
        download, "URL", f"http://127.0.0.1:{port}{route}"
    )
    server.serve("/good")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("COBAYA_DELENS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("COBAYA_PACKAGES_PATH", str(tmp_path / "packages"))
    monkeypatch.setattr(download, "SHA256", hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setattr(download, "SIZE", len(CONTENT))
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.5)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_download_happens_once_and_again_if_the_copy_is_damaged(server, tmp_path):
    found = data_file()
    assert found == data_file() == download.installed_path(tmp_path / "packages")
    assert len(server.hits) == 1
    found.write_bytes(CONTENT[:100])
    assert data_file().read_bytes() == CONTENT


def test_download_falls_back_to_the_user_cache(server, tmp_path):
    (tmp_path / "packages").write_text("not a folder")
    assert data_file() == tmp_path / "cache" / download.FILE_NAME


@pytest.mark.parametrize(
    ("route", "cause"),
    [
        ("/missing", "answered 404"),
        ("/page", "web page"),
        ("/cut", "cut off"),
        ("/changed", "wrong checksum"),
        ("/slow", "timed out"),
    ],
)
def test_failed_downloads_say_why_and_leave_nothing(server, tmp_path, route, cause):
    server.serve(route)
    with pytest.raises(InputError, match=f"{cause}.*--data FILE"):
        data_file()
    assert not list(tmp_path.rglob("*.*"))


def test_offline_the_command_says_how_to_pass_the_file(server, tmp_path, capsys):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        server.serve("/good", unanswered.getsockname()[1])
        assert main(["wmap9", "-q", "-o", str(tmp_path / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "offline" in line
    assert "--data FILE" in line


def test_cobaya_install(server, tmp_path):
    options = {"path": str(tmp_path / "packages"), "no_set_global": True}
    server.serve("/page")
    with pytest.raises(LoggedError):
        install(WMAP9, **options)
    server.serve("/good")
    for _ in range(2):
        install(WMAP9, **options)
    assert download.installed_path(tmp_path / "packages").read_bytes() == CONTENT
    assert server.hits == ["/page", "/good"]


def example():
    info = yaml_load_file(str(ROOT / "yamls/wmap9_evaluate.yaml"))
    del info["sampler"]
    return info


@pytest.mark.slow
def test_likelihood_is_the_lensed_analysis_of_the_file(path):
    info = example()
    info["likelihood"] = {WMAP9: {"data": str(path)}, "other": asks(Cl={"tt": 1200})}
    info["params"]["As"] = free(1e-9, 4e-9)
    model, (_, values, errors) = get_model(info), np.loadtxt(path)[:, :3].T
    assert chi2(model, {"As": 2.4e-9})[0] == pytest.approx(1229, abs=0.5)
    for amplitude in (2.38e-9, 2.42e-9):
        found = chi2(model, {"As": amplitude})[0]
        lensed = model.provider.get_Cl(ell_factor=True)["tt"][2:1201]
        assert found == pytest.approx(np.sum(((values - lensed) / errors) ** 2), abs=0.01)


@pytest.mark.slow
def test_likelihood_with_the_current_potential(path):
    info = example()
    info["theory"]["cobaya_delens.Delens"] = None
    info["likelihood"][WMAP9] = {"data": str(path)}
    assert chi2(get_model(info))[0] == pytest.approx(1229, abs=0.5)


def test_likelihood_says_how_to_install_its_data():
    with pytest.raises(ComponentNotInstalledError, match="cobaya-install"):
        get_model(example())
