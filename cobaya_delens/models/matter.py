"""CAMB's non-linear matter power, and from it the correlation of outside tracers with lensing."""

from typing import Any

import numpy as np

from ..base.limits import LARGEST_ELL
from ..base.types import LMIN, Array, Arrays
from ..errors import log
from ..files.cache import DiskCache
from ..instruments.tracers import Matter, checked_tracers, correlations
from .cosmology import camb_arguments, camb_build, running_camb

#: In 1/Mpc. CAMB computes to the first, and a power law goes on to the second.
_K_MAX = 20.0
_K_END = 1e4
#: In km/s.
_LIGHT_SPEED = 299792.458


def tracer_correlation(tracers: Any, cosmology: Any = None) -> dict[str, Array]:
    """ρ_L, from L=0, of outside tracers with the CMB's lensing potential.

    The correlations are dimensionless, and in Limber's approximation.

    :param tracers: A list of names (lsst_gold, planck_cib), or a mapping of labels to names or to
        descriptions. A description has a ``kind``, galaxies or cib, or it changes a named tracer,
        as in ``{"base": "lsst_gold", "density": 10}``, whose density is per arcmin².
    :param cosmology: As the ``parameters`` of `camb_sky`.
    :return: Each tracer's ρ_L, and under "all" that of their best combination, which is what
        `iterated_reconstruction_noise` takes as ``tracer``.
    """
    return correlations(checked_tracers(tracers), stored_matter(cosmology, None))


def stored_matter(cosmology: Any, cache: DiskCache | None) -> Matter:
    """The `Matter` of a cosmology, through ``cache`` if there is one."""
    arguments = camb_arguments(cosmology)
    description = {"kind": "matter power", "lmax": LARGEST_ELL, "arguments": arguments}
    description["camb"] = camb_build()
    arrays = cache.fetch(description, lambda: _run(arguments)) if cache else _run(arguments)
    return Matter(**arrays)


def _run(arguments: dict[str, Any]) -> Arrays:
    import camb

    log.info("Running CAMB for the matter power")
    with running_camb(arguments):
        settings = camb.set_params(**arguments)
        background = camb.get_background(settings)
        last = background.get_derived_params()["zstar"]
        redshifts = np.expm1(np.linspace(np.log1p(last), 0, 60))
        power = camb.get_matter_power_interpolator(
            settings,
            zs=redshifts,
            kmax=_K_MAX,
            extrap_kmax=_K_END,
            hubble_units=False,
            k_hunit=False,
        )
    edges = np.append(np.arange(0, 10, 0.005), np.geomspace(10, last, 100))
    z = (edges[1:] + edges[:-1]) / 2
    ell = np.geomspace(LMIN, LARGEST_ELL, 100)
    distance = (1 + z) * background.angular_diameter_distance(z)
    hubble = background.h_of_z(z)
    # The ratio of the distances to the CMB, from the lens and from us.
    behind = background.angular_diameter_distance2(z, np.full(len(z), last))
    behind /= background.angular_diameter_distance(last)
    density = settings.omegam * (settings.H0 / _LIGHT_SPEED) ** 2
    k = (ell[:, None] + 0.5) / distance
    values = power.P(np.broadcast_to(z, k.shape), k.clip(power.kmin, _K_END), grid=False)
    return {
        "edges": edges,
        "distance": distance,
        "hubble": hubble,
        "lensing": 1.5 * density / hubble * (1 + z) * distance * behind,
        "ell": ell,
        "weights": np.where(k < _K_END, values, 0) * np.diff(edges) * hubble / distance**2,
    }
