import numpy as np
import pytest


class Reference(dict):
    """One of the peers' files."""

    def spectra(self, prefix, lmax=None):
        end = None if lmax is None else lmax + 1
        return {name: self[f"{prefix}_{name}"][:end] for name in ("tt", "te", "ee", "bb")}

    def noise(self):
        return {"tt": self["noise_tt"], "ee": self["noise_pol"], "bb": self["noise_pol"]}


@pytest.fixture(scope="session")
def reference(data_dir):
    def load(name, folder="map_delensing"):
        with np.load(data_dir / "reference" / folder / f"{name}.npz") as stored:
            return Reference(stored)

    return load


@pytest.fixture(scope="session")
def toy():
    """Smooth spectra with peaks and a potential, to 700, that need neither CAMB nor data."""
    ell = np.arange(701.0)
    shape = np.where(ell < 2, 0, np.exp(-((ell / 250) ** 2)) / np.maximum(ell * (ell + 1), 1))
    tt = 1e4 * shape * (1.5 + np.cos(ell / 40))
    ee = 100 * shape * (1.2 + np.sin(ell / 40)) * ell**2 / (ell**2 + 100**2)
    te = 0.5 * np.sqrt(tt * ee) * np.sin(ell / 35)
    pp = np.where(ell < 2, 0, 3e-6 / np.maximum(ell, 1) ** 4 * ell / (ell + 20) / (1 + ell / 150))
    pp *= np.exp(-((ell / 450) ** 6))
    return {"tt": tt, "te": te, "ee": ee, "bb": 1e-4 * ee}, pp
