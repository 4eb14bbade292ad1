"""The posterior of the lensing potential, from a chain of `PartialLensing` with ``nodes``."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from cobaya.log import LoggedError, NoLogging
from cobaya.output import load_samples
from cobaya.yaml import InputSyntaxError, yaml_load_file

from ..base.types import Array
from ..base.units import potential_factor
from ..errors import InputError
from ..models.extension import extend_spectra
from ..models.free_potential import FreePotential

#: What follows a chain's prefix in the names of its files.
_ENDING = re.compile(r"\.(updated\.yaml|input\.yaml|\d+\.txt)$")
#: The limits of the central 95% and 68%, and the median.
_LEVELS = (0.025, 0.16, 0.5, 0.84, 0.975)
_POINTS = 200


@dataclass(frozen=True, eq=False)
class PotentialPosterior:
    """Quantiles [level, L] of [L(L+1)]² C_L^φφ/2π at the multipoles ``ell``, and at ``nodes``.

    The five levels are 2.5%, 16%, 50%, 84% and 97.5%.
    """

    name: str
    ell: Array
    quantiles: Array
    nodes: Array
    at_nodes: Array


def chain_prefix(path: str | os.PathLike[str]) -> str | None:
    """The output prefix of the Cobaya chain that ``path`` names, or None if it names none."""
    prefix = _ENDING.sub("", os.path.expanduser(path))
    return prefix if os.path.isfile(f"{prefix}.updated.yaml") else None


def read_potential_posterior(prefix: str, skip: float) -> PotentialPosterior:
    """The posterior in a chain, without the fraction ``skip`` at its start.

    The chain holds the potential at the nodes. Between them, its ratio to the standard shape is
    taken to follow the nodes' spline, which is exact for a fixed base of that shape.
    """
    if not 0 <= skip < 1:
        raise InputError(f"The fraction to skip must be at least 0 and below 1; got {skip}.")
    try:
        with NoLogging(level=100):
            theories = yaml_load_file(f"{prefix}.updated.yaml").get("theory") or {}
            samples = load_samples(prefix, skip=skip, combined=True)
    except (LoggedError, InputSyntaxError, ValueError, IndexError, OSError) as error:
        raise InputError(f"The chain {prefix} cannot be read ({error}). Has it run?") from None
    free = FreePotential(
        next((t["nodes"] for t in theories.values() if t and t.get("nodes")), None)
    )
    columns = [f"pp_{index}" for index in range(len(free.nodes))]
    if not columns or not set(columns) <= set(getattr(samples, "columns", ())) or not len(samples):
        raise InputError(
            f"The chain {prefix} has no samples of the potential. Run it with the option nodes "
            "of cobaya_delens.PartialLensing."
        )
    samples.reset_temperature()  # the samples of a tempered chain are too widely spread
    values = samples.data[columns].to_numpy()
    weights = samples.data["weight"].to_numpy()
    ell = np.geomspace(free.nodes[0], free.nodes[-1], _POINTS)
    logs = np.log(np.maximum(values / _standard_shape(free.nodes), 1e-30))
    curves = np.exp(logs @ free.weights(ell).T) * _standard_shape(ell)
    quantiles = _quantiles(curves, weights)
    at_nodes = _quantiles(values, weights)
    return PotentialPosterior(Path(prefix).name, ell, quantiles, free.nodes, at_nodes)


def _standard_shape(multipoles: Array) -> Array:
    """[L(L+1)]² C_L^φφ/2π of CAMB's template, in any normalisation."""
    last = int(multipoles.max()) + 1
    pp = extend_spectra({"pp": np.array([0.0, 0.0, 1.0])}, last)["pp"]
    ell = np.arange(last + 1)
    return np.interp(multipoles, ell, pp * potential_factor(ell, "deflection_dl"))


def _quantiles(values: Array, weights: Array) -> Array:
    found = []
    for column in values.T:
        order = np.argsort(column)
        below = np.cumsum(weights[order]) - weights[order] / 2
        found.append(np.interp(_LEVELS, below / weights.sum(), column[order]))
    return np.transpose(found)
