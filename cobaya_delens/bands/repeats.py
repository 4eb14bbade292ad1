"""Refusing a job in which the same data would count twice."""

from collections.abc import Collection, Mapping
from itertools import combinations, permutations
from typing import Any

import numpy as np

from ..errors import InputError
from .bandpowers import PotentialBandpowers


def refuse_repeated_values(data_sets: Mapping[str, Any], kind: str) -> None:
    """Refuse two sets that share bands, even if they come in different formats or ranges."""
    for (one, a), (other, b) in combinations(data_sets.items(), 2):
        order = np.argsort(b.values)
        # Each value's two neighbours among the other set's. Hartlap's factor may change an error.
        places = np.searchsorted(b.values[order], a.values) - np.array([[0], [1]])
        near = order[places.clip(0, len(order) - 1)]
        # The values agree to the digits that files have. A few may do so by chance.
        same = np.isclose(a.values, b.values[near], rtol=2e-6, atol=0) & (a.values != 0)
        same &= np.isclose(a.errors, b.errors[near], rtol=0.1, atol=0)
        if np.sum(same.any(axis=0)) >= min(3 + len(a.values) // 100, len(a.values), len(order)):
            raise InputError(
                f"In {kind}, {one} and {other} hold the same data, which would count twice. Remove "
                "one, or cut them to ranges that do not overlap."
            )


def refuse_repeated_experiments(
    potentials: Mapping[str, PotentialBandpowers], from_files: Collection[str]
) -> None:
    """Refuse two analyses of one experiment's lensing, whose values differ.

    They are known by their bins: ACT's variants share theirs, and so do Planck's releases. Mocks
    may have the same bins too, so a set in memory is held only against a joint measurement.
    """
    for (one, first), (other, second) in permutations(potentials.items(), 2):
        parts = list(first.parts())
        if len(parts) == 1 and not {one, other} <= set(from_files):
            continue
        of_second = set(zip(second.lmin, second.lmax, strict=True))
        for experiment, rows in parts:
            own = set(zip(first.lmin[rows], first.lmax[rows], strict=True))
            if experiment and own & of_second:
                raise InputError(
                    f"In potential, {one} and {other} hold the same data, which would count "
                    f"twice: both have the bins of {experiment}. Remove one, or choose a variant "
                    "without that experiment."
                )
