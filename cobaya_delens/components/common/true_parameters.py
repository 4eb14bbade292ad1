"""The values that a run's sampled parameters have in its mock."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.model import Model
from scipy.optimize import least_squares

from ...base.types import Array


@dataclass(frozen=True)
class TrueParameters:
    """``values`` has the mock's value of each sampled parameter.

    Those in ``unknown`` have no true value, and are at the centre of their ref. Of them, the mock
    depends on those in ``from_ref``.
    """

    values: dict[str, float]
    unknown: tuple[str, ...] = ()
    from_ref: tuple[str, ...] = ()

    def listing(self) -> str:
        """A sentence with the true values."""
        known = [f"{n} = {x:.6g}" for n, x in self.values.items() if n not in self.unknown]
        known += [f"{name} = {self.values[name]:.6g} (from its ref)" for name in self.from_ref]
        text = f"The mock's true values are {', '.join(known)}." if known else ""
        if others := [name for name in self.unknown if name not in self.from_ref]:
            text += f" It fixes no value of {', '.join(others)}."
        return text.strip()

    def caution(self) -> str | None:
        """What to tell the user if the mock depends on where the chain starts."""
        if not self.from_ref:
            return None
        taken = ", ".join(f"{name}: {self.values[name]:.6g}" for name in self.from_ref)
        return (
            f"The fiducial does not name {', '.join(self.from_ref)}, so the mock takes the centre "
            f"of the ref. To choose the true value, write it in the mock's fiducial: {{{taken}}}."
        )


def solved_point(
    model: Model, known: Mapping[str, Any], left_to_run: Collection[str]
) -> tuple[dict[str, float], list[str]]:
    """Each sampled parameter's value, and which of them are only the centres of their refs.

    One that is not ``known`` by name, such as Ω_m, is solved for from the known inputs that are
    defined through it. Inputs that are ``left_to_run`` take no part in that.
    """
    prior = model.prior
    point = {name: float(known.get(name, centre_of_ref(prior, name))) for name in prior.params}
    unknown = [name for name in point if name not in known]
    # It remembers the last point that it was given.
    parameterization = copy.deepcopy(model.parameterization)
    inputs = parameterization.to_input(dict(point))
    targets = [n for n in inputs if n in known and n not in point and n not in left_to_run]
    if not unknown or not targets:
        return point, unknown

    def misfit(values: Array) -> list[float]:
        found = parameterization.to_input(point | dict(zip(unknown, values, strict=True)))
        return [(found[name] - known[name]) / (known[name] or 1) for name in targets]

    bounds = np.array([prior.pdf[prior.params.index(name)].support() for name in unknown]).T
    start = np.clip([point[name] for name in unknown], *bounds)
    best = least_squares(misfit, start, bounds=bounds, method="dogbox", xtol=1e-14, gtol=1e-14)
    point.update(zip(unknown, best.x.tolist(), strict=True))
    is_solved = best.jac.any(axis=0) & (best.cost < 1e-12)
    return point, [name for name, solved in zip(unknown, is_solved, strict=True) if not solved]


def centre_of_ref(prior: Any, name: str) -> float:
    """A parameter's ref, its median, or failing those the median of its prior."""
    index = prior.params.index(name)
    ref = prior.ref_pdf[index]
    if isinstance(ref, int | float) and np.isfinite(ref):
        return ref
    return float((ref if hasattr(ref, "median") else prior.pdf[index]).median())
