"""Taking spectra from the run's theory code, whichever it is and whatever it offers."""

from cobaya.model import Model

from ..surroundings import is_named_for, supplier
from .base import MARGIN, Job, Point, Source, own_lensing
from .boltzmann import CambSource, ClassSource
from .emulator import EmulatorSource

__all__ = ["MARGIN", "Job", "Point", "Source", "choose_source", "own_lensing"]


def choose_source(model: Model) -> Source:
    """The source for the components that provide ``Cl`` and ``unlensed_Cl`` in this model."""
    lensed, unlensed = supplier(model, "Cl"), supplier(model, "unlensed_Cl")
    for kind in (CambSource, ClassSource):
        if kind.fits(lensed):
            return kind(lensed, unlensed)
        # A Boltzmann code beside an emulator is there for something else, and would be slow.
        if kind.fits(unlensed) and lensed and not is_named_for(unlensed, "unlensed_Cl"):
            unlensed = None
    return EmulatorSource(lensed, unlensed)
