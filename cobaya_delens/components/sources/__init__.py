"""Reading spectra from the run's theory code, whichever it is and whatever it offers."""

from cobaya.model import Model

from ...errors import InputError
from ..support import cobaya_internals
from ..support.serving import is_chosen_for, supplier
from .base import Source
from .boltzmann import CambSource, ClassSource
from .emulator import EmulatorSource
from .matter_camb import CambMatterSource
from .matter_class import ClassMatterSource
from .surrogate import SurrogateSource


def choose_source(model: Model) -> Source:
    """The source for the components that provide ``Cl`` and ``unlensed_Cl`` in this model."""
    lensed = supplier(model, "Cl")
    unlensed = supplier(model, "unlensed_Cl")
    if SurrogateSource.can_read(lensed):
        return SurrogateSource(lensed, unlensed)
    kinds = {CambSource: cobaya_internals.is_camb, ClassSource: cobaya_internals.is_classy}
    for kind, is_of_kind in kinds.items():
        if is_of_kind(lensed):
            return kind(lensed, unlensed)
        # A Boltzmann code beside an emulator is there for something else, and would be slow.
        if is_of_kind(unlensed) and lensed and not is_chosen_for(unlensed, "unlensed_Cl"):
            unlensed = None
    return EmulatorSource(lensed, unlensed)


def choose_matter_source(model: Model) -> Source:
    """The source for ``potential: matter``."""
    source = choose_source(model)
    kinds: dict[type, type[Source]] = {CambSource: CambMatterSource, ClassSource: ClassMatterSource}
    lensed = supplier(model, "Cl")
    unlensed = supplier(model, "unlensed_Cl")
    if type(source) not in kinds:
        code = lensed or unlensed
        lacking = f"{code.get_name()} has none" if code else "the run has no theory code"
        raise InputError(
            f"potential: matter needs the power of the Weyl potential, and {lacking}. Use camb or "
            "classy, or potential: current."
        )
    return kinds[type(source)](lensed, unlensed)
