"""The option ``aberration``."""

from dataclasses import replace
from numbers import Real
from typing import Any

from ....bands.bandpowers import Bandpowers
from ....bands.windows import aberrated
from ....errors import InputError

#: Our speed over that of light is 0.00123, and the coefficient is that times a mean cosine.
LARGEST_COEFFICIENT = 0.002


def with_aberration(data: Bandpowers, option: Any, own: float = 0.0) -> Bandpowers:
    """Fold aberration into the windows: the data set's ``own``, none for False, or a number."""
    if option is True and not own:
        raise InputError("states no aberration.", "Set $aberration to its coefficient.")
    coefficient = own if option is None or option is True else option
    if not isinstance(coefficient, Real) or not abs(float(coefficient)) <= LARGEST_COEFFICIENT:
        raise InputError(
            f"the aberration is {coefficient!r}.",
            "Set $aberration to false, or to β⟨cos θ⟩, such as -0.0004826.",
        )
    if not (value := float(coefficient)):
        notes = [f"Its aberration ({own:g}) is not applied, as asked."] if own else []
        return replace(data, assumptions=(*data.assumptions, *notes))
    note = (
        f"Aberration is applied: the windows bin C_ℓ − a ℓ dC_ℓ/dℓ, with a = {value:g}. The "
        "bands, lensed or delensed, are those of the aberrated sky."
    )
    windows = {name: aberrated(window, value) for name, window in data.windows.items()}
    return replace(data, windows=windows, assumptions=(*data.assumptions, note))
