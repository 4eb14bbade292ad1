"""The README's first command, with a seed added so that the test is repeatable."""

import numpy as np
import pytest
from cobaya.yaml import yaml_dump, yaml_load_file
from getdist import loadMCSamples
from support import PLANCK, ROOT, run

pytestmark = pytest.mark.slow


def test_quickstart_converges_recovers_its_inputs_and_runs_again(tmp_path, cobaya_run_here):
    info = yaml_load_file(str(ROOT / "yamls/quickstart.yaml"))
    info["sampler"]["mcmc"]["seed"] = 1
    (tmp_path / "quickstart.yaml").write_text(yaml_dump(info))
    done = run("cobaya-run", "quickstart.yaml", cwd=tmp_path)
    assert "The run has converged" in done.stdout
    progress = (tmp_path / "chains/quickstart.progress").read_text().splitlines()
    assert float(progress[-1].split()[3]) < 0.1
    chain = loadMCSamples(str(tmp_path / "chains/quickstart"), settings={"ignore_rows": 0.3})
    for name, truth in {"r": 0.01, "logA": np.log(1e10 * PLANCK["As"]), "ns": PLANCK["ns"]}.items():
        # The mock has no scatter, so the mean misses the truth only by the chain's own noise.
        independent_samples = chain.getEffectiveSamples(chain.index[name])
        assert independent_samples > 15
        noise = chain.std(name) / np.sqrt(independent_samples)
        assert chain.mean(name) == pytest.approx(truth, abs=4 * noise)
    # The lensed sky's variance gives 9e-4. That of the unlensed sky would give less than half.
    assert 7e-4 < chain.std("r") < 1.2e-3
    again = cobaya_run_here("--test", ROOT / "yamls/quickstart.yaml")
    assert "Test initialization successful" in again
    assert "Building" not in again
