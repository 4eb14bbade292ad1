"""Power that a mock's data hold and the fitted model lacks."""

import os
from typing import Any

import numpy as np

from ..base import checks
from ..base.mappings import checked_block
from ..base.spectra import resized
from ..base.types import CMB_SPECTRA, Spectra
from ..errors import InputError
from ..files.reading import read_spectra
from ..maps.survey import Survey


def unmodelled_spectra(option: Any, survey: Survey) -> Spectra:
    """Raw C_ℓ in μK² from ℓ=0 to add to each measured spectrum, for the option ``unmodelled``.

    It maps spectra to lists or to files, and ``foregrounds`` to a multiple of what the ILC leaves.
    """
    block = checked_block(option or {}, "unmodelled", (*CMB_SPECTRA, "foregrounds"))
    added = {name: np.zeros(last + 1) for name, (_, last) in survey.ranges.items() if name != "pp"}
    if "foregrounds" in block:
        share = checks.checked_number(block.pop("foregrounds"), "foregrounds in unmodelled")
        instrument = survey.maps.instrument
        if instrument is None:
            raise InputError("foregrounds in unmodelled needs maps that are given as channels.")
        for name in added.keys() - {"te"}:
            added[name] += share * instrument.combined(len(added[name]) - 1).foregrounds[name]
    for name, given in block.items():
        if name not in added:
            raise InputError(f"unmodelled has {name}, which is not among the spectra. Remove it.")
        if isinstance(given, str | os.PathLike):
            table = read_spectra(given)
            if name not in table:
                raise InputError(f"{given} has no {name}. Name its column in the header.")
            given = table[name]
        values = checks.as_array(given, f"{name} in unmodelled")
        checks.checked_lmax(len(added[name]) - 1, {name: values}, "unmodelled")
        added[name] += resized(values, len(added[name]) - 1, 0)
        checks.check_finite(added[name], f"{name} in unmodelled")
    return added
