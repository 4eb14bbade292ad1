"""Outside tracers of the lensing potential: galaxies, and the cosmic infrared background (CIB).

In Limber's approximation, tracers with the kernels W_a(z) and W_b(z) have the spectrum

    C_L^ab = ∫ dz (H/χ²) W_a W_b P((L + ½)/χ, z).

With v_a = C^κa and M_ab = C^ab plus noise, their best combination has ρ_L² = vᵀ M⁻¹ v/C^κκ.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.interpolate import CubicSpline

from ..base import checks
from ..base.limits import check_memory
from ..base.mappings import checked_block
from ..base.types import LMIN, Array
from ..base.units import ARCMIN
from ..errors import InputError
from .foregrounds import KELVIN_PER_GHZ
from .named import check_count, checked_columns, checked_table, resolved

#: The key of all the tracers together among the results.
TOGETHER = "all"
#: A map is the CIB or one bin of galaxies. The time grows as the cube of their total number.
MOST_TRACERS = 100
MOST_MAPS = 500
_SHARED_KEYS = ("kind", "lmin", "lmax", "source")


@dataclass(frozen=True, eq=False)
class Matter:
    """One cosmology in cells of redshift between ``edges``. Lengths are in Mpc, and c = 1.

    ``distance`` is χ, ``hubble`` is H, and ``lensing`` is the kernel of κ, each at the cells'
    centres. ``weights`` [L, cell] is Δz (H/χ²) P((L + ½)/χ, z) at the multipoles ``ell``.
    """

    edges: Array
    distance: Array
    hubble: Array
    lensing: Array
    ell: Array
    weights: Array

    @property
    def z(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def spectra(self, kernels: Array, ell: Array) -> Array:
        """C[L, a, b] for the kernels [a, cell]."""
        sampled = np.array([(kernels * weights) @ kernels.T for weights in self.weights])
        return CubicSpline(np.log(self.ell), sampled)(np.log(ell))


class Tracer(Protocol):
    """``count`` maps, which are used from L = ``lmin`` to ``lmax``."""

    count: int
    lmin: int
    lmax: int

    def maps(self, matter: Matter, ell: Array) -> tuple[Array, Array]:
        """Each map's kernel as [map, cell], and its noise as [L, map]."""


def _range_of(block: Mapping[str, Any], name: str) -> tuple[int, int]:
    first = checks.checked_multipole(block.get("lmin", 20), f"lmin of {name}")
    return first, checks.checked_multipole(block.get("lmax", 2048), f"lmax of {name}", first)


class Galaxies:
    """Counts in sharp bins of redshift: W = b(z) n(z)/∫n dz, with shot noise."""

    def __init__(self, given: Mapping[str, Any], name: str) -> None:
        keys = ("density", "bias", "z0", "alpha", "beta", "dndz", "edges")
        block = checked_block(given, name, (*_SHARED_KEYS, *keys), keys[:2])
        self._name = name
        self.lmin, self.lmax = _range_of(block, name)
        self._density = checks.checked_number(block["density"], f"density of {name}", 1e-9)
        self._bias = np.polynomial.Polynomial(checked_columns(block, name, "bias")[0])
        self._edges = checked_columns({"edges": (0, 10), **block}, name, "edges")[0]
        if len(self._edges) < 2 or self._edges[0] < 0 or np.any(np.diff(self._edges) <= 0):
            raise InputError(f"edges of {name} must be two or more rising redshifts.")
        self.count = len(self._edges) - 1
        check_count(self.count, MOST_MAPS, f"bins in {name}", "Give it fewer edges.")
        if "dndz" in block:
            z, counts = checked_table(block["dndz"], f"dndz of {name}", "z", "n")
            if np.any(counts < 0):
                raise InputError(f"n in dndz of {name} cannot be negative.")
            self._counts = lambda at: np.interp(at, z, counts, left=0, right=0)
        else:
            shape = {"alpha": 2, "beta": 1, **block}
            z0 = checks.checked_number(shape.get("z0"), f"z0 of {name}", 1e-3)
            alpha = checks.checked_number(shape["alpha"], f"alpha of {name}", 0)
            beta = checks.checked_number(shape["beta"], f"beta of {name}", 0.1)
            self._counts = lambda at: at**alpha * np.exp(-((at / z0) ** beta))

    def maps(self, matter: Matter, ell: Array) -> tuple[Array, Array]:
        counts = self._counts(matter.z)
        widths = np.diff(matter.edges)
        overlaps = np.diff(np.clip(matter.edges, self._edges[:-1, None], self._edges[1:, None]))
        in_bins = overlaps @ counts
        if not in_bins.all():
            raise InputError(f"A bin of {self._name} holds no galaxies. Check its edges.")
        kernels = self._bias(matter.z) * counts * overlaps / widths / in_bins[:, None]
        per_steradian = self._density / ARCMIN**2 * in_bins / (counts @ widths)
        return kernels, np.ones((len(ell), 1)) / per_steradian


class InfraredBackground:
    """The CIB of Hall et al. (arXiv:0912.4315), with shot noise and Galactic dust, in Jy²/sr.

    W ∝ χ²/(H (1+z)²) exp[−(z − z_c)²/2σ_z²] s(ν(1+z)). The SED s is ν⁵/(exp(hν/kT) − 1) up to
    ``nu_break``, and falls as ν⁻² above.
    """

    count = 1
    _KEYS = (
        "nu",
        "T",
        "nu_break",
        "z_peak",
        "z_width",
        "C_500",
        "shot_noise",
        "dust",
        "dust_slope",
    )

    def __init__(self, given: Mapping[str, Any], name: str) -> None:
        block = checked_block(given, name, (*_SHARED_KEYS, *self._KEYS), self._KEYS)
        self.lmin, self.lmax = _range_of(block, name)
        least = {"z_peak": 0, "shot_noise": 0, "dust": 0, "dust_slope": -20}
        self._values = {
            key: checks.checked_number(block[key], f"{key} of {name}", least.get(key, 1e-3))
            for key in self._KEYS
        }

    def maps(self, matter: Matter, ell: Array) -> tuple[Array, Array]:
        own = self._values
        z = matter.z
        emitted = own["nu"] * (1 + z)
        thermal = np.minimum(emitted, own["nu_break"])
        spectrum = thermal**7 / np.expm1(KELVIN_PER_GHZ * thermal / own["T"]) / emitted**2
        history = np.exp(-(((z - own["z_peak"]) / own["z_width"]) ** 2) / 2)
        kernel = (matter.distance / (1 + z)) ** 2 / matter.hubble * history * spectrum
        kernel *= np.sqrt(own["C_500"] / matter.spectra(kernel[None], np.array([500.0])).item())
        return kernel[None], (own["shot_noise"] + own["dust"] * ell ** own["dust_slope"])[:, None]


_KINDS: dict[str, Any] = {"galaxies": Galaxies, "cib": InfraredBackground}


def checked_tracers(given: Any) -> dict[str, Tracer]:
    """The tracers by label, from a name, a list, or a mapping of labels to names or mappings."""
    if not isinstance(given, Mapping):
        names = given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(name, str) for name in names):
            raise InputError(
                "tracers lists names, or maps labels to descriptions. A table goes under rho."
            )
        given = {name: name for name in names}
    check_count(len(given), MOST_TRACERS, "tracers", "Merge those that are alike.")
    tracers = {}
    for label, entry in given.items():
        block = resolved(entry, "tracers", "tracer")
        kind = checks.checked_choice(block.get("kind"), f"kind of the tracer {label}:", _KINDS)
        tracers[str(label)] = _KINDS[kind](block, str(label))
    if not tracers or TOGETHER in tracers:
        raise InputError(f"Name at least one tracer, and call none of them {TOGETHER}.")
    _check_size(tracers)
    return tracers


def _check_size(tracers: Mapping[str, Tracer]) -> None:
    """Refuse what `correlations` could not do, before CAMB runs for the matter power."""
    count = sum(each.count for each in tracers.values())
    check_count(count, MOST_MAPS, "bins in all the tracers together", "Give them fewer edges.")
    lmax = max(each.lmax for each in tracers.values())
    # The spectra, their copies and the factors of their inverse are seven matrices at each L.
    check_memory(7 * lmax * (count + 1) ** 2, f"Combining {count} bins of tracers up to L={lmax}")


def correlations(tracers: Mapping[str, Tracer], matter: Matter) -> dict[str, Array]:
    """ρ_L from L=0 of each tracer with κ, and under `TOGETHER` that of their best combination."""
    ell = np.arange(LMIN, max(each.lmax for each in tracers.values()) + 1, dtype=float)
    kernels, noises = zip(*(each.maps(matter, ell) for each in tracers.values()), strict=True)
    owners = np.repeat(list(tracers), [len(each) for each in kernels])
    spectra = matter.spectra(np.vstack([matter.lensing, *kernels]), ell)
    spectra[:, 1:, 1:] += np.hstack(noises)[:, :, None] * np.identity(len(owners))
    sizes = np.sqrt(np.einsum("laa->la", spectra))
    spectra /= sizes[:, :, None] * sizes[:, None, :]
    in_range = np.transpose([(ell >= tracers[n].lmin) & (ell <= tracers[n].lmax) for n in owners])

    def of_maps(chosen: np.ndarray) -> Array:
        is_used = in_range[:, chosen]
        rows = chosen + 1  # κ comes first
        cross = np.where(is_used, spectra[:, rows, 0], 0)
        are_both_used = is_used[:, :, None] & is_used[:, None, :]
        inverse = np.linalg.pinv(np.where(are_both_used, spectra[:, rows[:, None], rows], 0))
        squared = np.einsum("la,lab,lb->l", cross, inverse, cross)
        return np.append(np.zeros(LMIN), np.sqrt(np.clip(squared, 0, 1)))

    each = {name: of_maps(np.flatnonzero(owners == name)) for name in tracers}
    return {**each, TOGETHER: of_maps(np.arange(len(owners)))}
