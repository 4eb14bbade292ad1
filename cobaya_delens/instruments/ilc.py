"""The harmonic internal linear combination (ILC) of one field's frequency channels.

At each ℓ, Σ is the channels' noise plus foregrounds. The last column of A is the CMB's SED, which
is 1, and each other one is an SED to deproject. Then N_ℓ is the last diagonal entry of
(Aᵀ Σ⁻¹ A)⁻¹, and the weights w are the last column of Σ⁻¹ A (Aᵀ Σ⁻¹ A)⁻¹.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base import checks
from ..base.limits import check_memory
from ..base.types import LMIN, Array
from ..errors import InputError
from .channels import FrequencyChannels
from .foregrounds import Foregrounds, sed
from .named import listed

#: If deprojection leaves less than this share of the CMB's amplitude, that is rounding.
_ROUNDING = 1e-12


class Combination(NamedTuple):
    """Raw N_ℓ in μK² from ℓ=0 after an ILC, and the part of it that is foregrounds.

    Each is one field's array, or for a whole survey a mapping with one for each spectrum.
    """

    noise: Any
    foregrounds: Any


def ilc_noise(lmax: int, channels: Any, *, foregrounds: Any = None, deproject: Any = ()) -> Array:
    """Raw N_ℓ in μK² from ℓ=0, of one field's channels after a harmonic ILC.

    It includes the foregrounds that remain, and is inf below ℓ=2 and where no signal is left.

    :param lmax: The last multipole.
    :param channels: Maps these to lists with an entry for each frequency channel: ``nu`` in GHz,
        ``beam`` (the FWHM in arcmin), ``depth`` (this field's, in μK arcmin), and for 1/f noise
        ``l_knee`` and ``alpha_knee``. The 1/f noise of ``correlated_pairs``, which are counted from
        0, has the correlation ``pair_correlation``. A huge depth, such as 1e10, switches a channel
        off.
    :param foregrounds: Has ``components`` by name. Each has an ``sed`` (cmb; tsz; power_law, with
        ``beta``; or greybody, with ``beta`` and ``T`` in K), its D_ℓ ``A`` in μK² at ``nu0`` in
        GHz, and a shape in ℓ: (ℓ/``l0``)^``alpha``, or ``poisson`` with ``l0``, or a ``template``
        of ``l`` and ``value``. Its ``correlations`` list pairs (``between``), with ``rho`` and
        perhaps a template. A component that is None or False is left out, with its correlations.
    :param deproject: The names of the components whose SEDs are removed entirely; tsz needs no
        component.
    """
    return combine_channels(lmax, channels, foregrounds, deproject).noise


def combine_channels(lmax: int, given: Any, model: Any, deproject: Any) -> Combination:
    """`ilc_noise`, and the part of it that is foregrounds: wᵀ Σ_foregrounds w."""
    channels = FrequencyChannels.from_mapping(given)
    foregrounds = Foregrounds.from_mapping(model)
    ell = np.arange(LMIN, checks.checked_multipole(lmax, "lmax") + 1, dtype=float)
    check_memory(6 * len(ell) * len(channels.nu) ** 2, f"An ILC of {len(channels.nu)} channels")
    seds = _seds(channels, foregrounds, deproject)
    beams = channels.beams(ell)
    # The maps are taken as observed, with their beams, since deconvolved noise would overflow.
    power = foregrounds.power(channels.nu, ell) * beams[:, :, None] * beams[:, None, :]
    root, scales = _scaled_root(channels.noise(ell) + power)
    # The CMB comes last, so that QR finds what is left of it when the others are removed.
    whitened = np.linalg.solve(root, (beams / scales)[:, :, None] * seds)
    basis, triangle = np.linalg.qr(whitened)
    left = triangle[:, -1, -1]
    whole = np.linalg.norm(whitened[:, :, -1], axis=1)
    is_seen = np.abs(left) > _ROUNDING * whole
    if whole.any() and not is_seen.any():
        raise InputError(
            "deproject leaves nothing of the CMB, because a huge depth, beam or l_knee switches "
            "off channels that it needs. Deproject fewer SEDs, or keep more channels."
        )
    size = np.divide(1, left, out=np.zeros(len(ell)), where=is_seen)
    weights = np.linalg.solve(root.transpose(0, 2, 1), basis[:, :, -1:])[:, :, 0] * size[:, None]
    residual = np.einsum("li,lij,lj->l", weights / scales, power, weights / scales)
    noise = np.where(is_seen, size**2, np.inf)
    return Combination(
        noise=np.append(np.full(LMIN, np.inf), noise),
        foregrounds=np.append(np.zeros(LMIN), residual),
    )


def _scaled_root(covariance: Array) -> tuple[Array, Array]:
    """The Cholesky factor of each ℓ's correlation matrix, and the channels' standard deviations.

    Without that scaling, solving would lose the quiet channels in the rounding of a noisy one.
    """
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError(
            "The channels' noise and foregrounds have no positive covariance. Lower the "
            "correlations, and check the amplitudes and knees."
        ) from None
    scales = np.sqrt(np.einsum("lii->li", covariance))
    return root / scales[:, :, None], scales


def _seds(channels: FrequencyChannels, foregrounds: Foregrounds, deproject: Any) -> Array:
    """A[channel, SED], with the CMB last."""
    known = {"tsz": {"sed": "tsz", "nu0": 150}, **foregrounds.components}
    columns = []
    names = []
    for entry in listed(deproject):
        if isinstance(entry, Mapping):
            name = "an SED"
            component = entry
        else:
            name = checks.checked_choice(entry, "name in deproject:", known)
            component = known[name]
        names.append(name)
        columns.append(sed(component, name, channels.nu))
    count = len(set(channels.nu))
    if len(columns) >= count:
        raise InputError(
            f"deproject has {len(columns)} SEDs, and {count} frequencies allow at most "
            f"{count - 1}. Deproject fewer, or add channels."
        )
    matrix = np.column_stack([*columns, np.ones(len(channels.nu))])
    matrix /= np.append(np.abs(matrix[:, :-1]).max(axis=0), 1)
    if np.linalg.matrix_rank(matrix) < matrix.shape[1]:
        raise InputError(
            f"deproject has {', '.join(names)}, of which one has the SED of the CMB or of another. "
            "Remove it."
        )
    return matrix
