"""What several test files need."""

import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
from cobaya.model import get_model

from cobaya_delens.base.units import T_CMB_MUK
from cobaya_delens.models.cosmology import PARAMETER_SETS

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests/stored"
CAMB_ORDER = ("tt", "ee", "bb", "te")
PLANCK = {k: v for k, v in PARAMETER_SETS["planck2018"].items() if k != "pivot_scalar"}
DELENS, PARTIAL = "cobaya_delens.Delens", "cobaya_delens.PartialLensing"
PLIK = "planck_2018_highl_plik.TTTEEE_lite_native"
A_PLANCK = 1.00044
IS_CAMB_1 = version("camb").startswith("1.")
ALL_ANGLES = {"lens_potential_accuracy": 1, "Accuracy.AccurateBB": True}
#: Without this, CAMB 1's lensing is too coarse to be a reference.
FINE_LENSING = {"Accuracy.LensingBoost": 2} if IS_CAMB_1 else {}


def error(found, expected, name, lmin=2, lmax=None, scale=None):
    """The largest fractional difference; TE is scaled by sqrt(TT EE)."""
    used = slice(lmin, len(found[name]) if lmax is None else lmax + 1)
    scale = scale or expected
    size = np.sqrt(scale[name[0] * 2][used] * scale[name[1] * 2][used])
    return np.max(np.abs(found[name][used] - expected[name][used]) / size)


def asks(**requires):
    """A likelihood that is a plain function, and only asks for things."""
    return {"external": lambda _self: 0.0, "requires": requires, "speed": 1000}


def camb_model(theory, likelihood, params=None, accuracy=1, **info):
    """A model at Planck's best fit. Linear lensing (accuracy=0) is the quicker."""
    camb = {"extra_args": {"lens_potential_accuracy": accuracy, **FINE_LENSING}}
    return get_model(
        {
            "theory": {"camb": camb, **theory},
            "likelihood": likelihood,
            "params": {**PLANCK, **(params or {})},
            **info,
        }
    )


def fed(likelihood, spectra="partially_lensed_Cl", **options):
    return {"class": "cobaya_delens.Feed", "likelihood": likelihood, "spectra": spectra, **options}


def named(table):
    """The columns of one of CAMB's dimensionless, raw tables, in muK^2."""
    return dict(zip(CAMB_ORDER, table.T * T_CMB_MUK**2, strict=True))


def free(low, high):
    return {"prior": {"min": low, "max": high}}


def chi2(model, point=None):
    return -2 * model.loglikes(point or {}, return_derived=False)


def count_calls(monkeypatch, component):
    """A list that grows with each calculation of a component."""
    calls, calculate = [], component.calculate
    monkeypatch.setattr(
        component, "calculate", lambda *a, **k: (calls.append(1), calculate(*a, **k))[1]
    )
    return calls


def command_environment(**changes):
    """Puts this interpreter's commands on the PATH, whether or not its venv is active."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return {**os.environ, "PATH": path, **changes}


def run(*command, cwd=None, check=True, **environment):
    done = subprocess.run(
        [str(word) for word in command],
        cwd=cwd,
        env=command_environment(**environment),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def python(code, *arguments, **options):
    return run(sys.executable, "-c", code, *arguments, **options)
