"""One sky, ready to be observed in lensed, delensed or unlensed maps."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..base.channels import sources_of
from ..base.physics import scaled_potential
from ..base.spectra import SpectrumSet, resized
from ..base.types import Array, Spectra
from .cases import Maps, Request

#: The last ℓ that is wanted of each spectrum.
Ends = Mapping[str, int]


@dataclass(frozen=True, eq=False)
class SkyToLens:
    """``unlensed`` spectra, raw in μK², that are smoothed by ``amplitude`` times the raw ``pp``.

    ``offset`` is added to every result. ``geometry`` and ``smooth`` are the options sky and smooth
    of `lens`. ``caches`` keeps what does not depend on the potential, for other skies with the same
    unlensed spectra; with None, nothing is kept.
    """

    unlensed: SpectrumSet
    pp: Array
    amplitude: float
    offset: Spectra
    geometry: str
    smooth: bool
    caches: dict[Any, Any] | None
    _results: dict[Any, Spectra] = field(default_factory=dict)

    def spectra(self, maps: Maps, ends: Ends) -> Spectra:
        """pp, and the CMB spectra among ``ends`` in these maps, all up to the highest of those."""
        smoothing = scaled_potential(self.pp, self.amplitude)
        ends = {name: last for name, last in ends.items() if name != "pp"}
        if not ends:
            return {"pp": self.pp}
        names = tuple(sorted({source for name in ends for source in sources_of(name)}))
        lmax = max(ends.values())
        key = maps, names, lmax
        if key not in self._results:
            caches = None if self.caches is None else self.caches.setdefault(key, {})
            request = Request(names, lmax, self.geometry, self.smooth, caches)
            lensed = maps.lens(self.unlensed, smoothing, request)
            offsets = {name: resized(values, lmax, 0) for name, values in self.offset.items()}
            self._results[key] = {name: lensed[name] + offsets.get(name, 0) for name in names}
        return {"pp": self.pp, **self._results[key]}
