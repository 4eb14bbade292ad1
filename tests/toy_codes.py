"""Theory codes that take no time, with likelihoods whose posteriors can be integrated."""

import os
import signal
from pathlib import Path

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.theory import Theory

Z = np.array([0.2, 0.5, 1.0, 1.5, 2.3])
TRUE = {"h": 0.7, "om": 0.3}


def hubble(z, h, om):
    return 100 * h * np.sqrt(om * (1 + z) ** 3 + 1 - om)


class Expansion(Theory):
    """Flat ΛCDM's H(z). It notes each run in the file ``record``, and dies at run TOY_DIES_AT."""

    params = {"h": None, "om": None}  # noqa: RUF012
    record = None
    #: The size of a ripple in om, which no polynomial follows.
    ripple = 0.0
    #: It fails at this share of all points.
    failures = 0.0

    def get_can_provide_params(self):
        return ["omh2", "jitter"]

    def get_can_support_params(self):
        return ["w"]

    def calculate(self, state, want_derived=True, **params):
        if self.record:
            with Path(self.record).open("a") as file:
                print(os.getpid(), params["h"], params["om"], file=file)
            if len(runs_in(self.record)) == int(os.environ.get("TOY_DIES_AT", 0)):
                os.kill(os.getpid(), signal.SIGKILL)
        if (params["h"] * 1e7) % 1 > 1 - self.failures or params["om"] > 0.8:
            return False
        state["h"] = params["h"] * (1 + self.ripple * np.sin(400 * params["om"]))
        state["om"] = params["om"]
        state["derived"] = {"omh2": params["om"] * params["h"] ** 2}
        state["derived"]["jitter"] = np.sin(1e4 * params["om"])
        return True

    def get_Hubble(self, z, units="km/s/Mpc"):
        return hubble(np.asarray(z), self.current_state["h"], self.current_state["om"])

    def get_age(self):
        return 13.8


def runs_in(record):
    return Path(record).read_text().splitlines()


class Clocks(Likelihood):
    """H(z) to 2%, with a calibration."""

    params = {"gain": {"prior": {"dist": "norm", "loc": 1, "scale": 0.01}, "ref": 1}}  # noqa: RUF012

    def get_requirements(self):
        return {"Hubble": {"z": Z}}

    def logp(self, gain, **_):
        return -chi2_of_clocks(gain * self.provider.get_Hubble(Z)) / 2


def chi2_of_clocks(values):
    return np.sum((values / hubble(Z, **TRUE) - 1) ** 2, axis=-1) / 0.02**2


def exact_posterior(lowest_om=0.05):
    """The mean and the error of each parameter, from a sum over a grid."""
    edges = np.linspace(max(lowest_om, 0.18), 0.46, 101)
    axes = np.linspace(0.6, 0.8, 100), (edges[1:] + edges[:-1]) / 2, np.linspace(0.95, 1.05, 30)
    h, om, gain = (grid.ravel() for grid in np.meshgrid(*axes))
    chi2 = chi2_of_clocks(gain[:, None] * hubble(Z, h[:, None], om[:, None]))
    weights = np.exp(-(chi2 + (gain - 1) ** 2 / 0.01**2) / 2)
    found = {}
    for name, values in {"h": h, "om": om, "gain": gain, "omh2": om * h**2}.items():
        mean = np.average(values, weights=weights)
        found[name] = mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))
    return found


def toy_input(folder, params=None, **options):
    """Its refs are 6σ from the peak."""
    return {
        "theory": {"toy_codes.Expansion": options},
        "likelihood": {"toy_codes.Clocks": None},
        "params": {
            "h": {"prior": {"min": 0.3, "max": 1.2}, "ref": 0.62},
            "om": {"prior": {"min": 0.05, "max": 0.9}, "ref": 0.45},
            "w": -1,
            "omh2": None,
            **(params or {}),
        },
        "sampler": {"mcmc": {"seed": 1, "Rminus1_stop": 0.005}},
        "output": str(Path(folder) / "toy"),
    }
