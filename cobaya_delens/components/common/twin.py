"""A second model of a run's theory codes, at one fixed point.

It is made from the run's own input, and its codes get the very requests that the run's got, since
any of those may change their precision. The likelihoods themselves are left out: some take long to
load their data, and some cannot be loaded twice.
"""

import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from cobaya.likelihood import AbsorbUnusedParamsLikelihood
from cobaya.log import NoLogging
from cobaya.model import Model
from cobaya.tools import deepcopy_where_possible, str_to_list

from ...errors import InputError
from ..support import cobaya_internals as internals
from ..support.serving import PRODUCT_OF_ALIAS, ReadsSpectra

Requests = list[tuple[str, Any]]


@dataclass(frozen=True)
class Changes:
    """How a Boltzmann code's input differs from the run's.

    ``removed`` parameters are not given to it, ``added`` ones are, and ``arguments`` join its
    ``extra_args``.
    """

    removed: frozenset[str] = frozenset()
    added: dict[str, Any] = field(default_factory=dict)
    arguments: dict[str, Any] = field(default_factory=dict)


def codes_of(model: Model) -> list[Any]:
    """The theories of a run's input, but for those of ours that only read the others."""
    theories = (model.theory[name] for name in internals.kept_input(model).get("theory", {}))
    return [theory for theory in theories if not isinstance(theory, ReadsSpectra)]


def codes_behind(model: Model, component: Any) -> list[Any]:
    """The `codes_of` the run that ``component`` depends on, itself included."""
    needed = {component, *internals.dependencies_of(model, component)}
    return [code for code in codes_of(model) if code in needed]


def requests_of_run(codes: Collection[Any]) -> Requests:
    """All that the run has asked of these codes."""
    asked = [request for code in codes for request in internals.kept_requests(code)]
    return [(PRODUCT_OF_ALIAS.get(name, name), options) for name, options in asked]


def evaluated_twin(
    model: Model,
    codes: Collection[Any],
    inputs: Mapping[str, Any],
    changes: Mapping[Any, Changes],
    requests: Requests,
    prepare: Callable[[Model], None] = lambda _: None,
) -> Model:
    """New copies of some ``codes`` of a run, evaluated at the parameters ``inputs``.

    ``changes`` are by code. ``prepare`` is called with the new model before it is evaluated.
    """
    inputs = dict(inputs)
    for own in (changes[code] for code in codes if code in changes):
        inputs = {name: x for name, x in inputs.items() if name not in own.removed} | own.added
    blocks = {
        name: _block(model, name, inputs, changes.get(code, Changes()))
        for name, code in model.theory.items()
        if code in codes
    }
    params = {name: {"value": value} for name, value in inputs.items()}
    params.update({name: {"derived": True} for b in blocks.values() for name in b["output_params"]})

    class Asker(AbsorbUnusedParamsLikelihood):
        def get_requirements(self) -> Requests:
            return _copied(requests)

    # A run of CAMB overwrites the global variables that the run's own camb may rely on.
    for code in filter(internals.is_camb, model.theory.values()):
        internals.forget_camb_transfers(code)
    try:
        # The run's own codes have said, or will say, whatever these copies would.
        with NoLogging(logging.CRITICAL):
            twin = Model(
                params,
                {"mock": {"external": Asker}},
                info_theory=blocks,
                packages_path=internals.kept_input(model).get("packages_path"),
                stop_at_error=True,
            )
            prepare(twin)
            if np.isfinite(twin.logposterior({}).logpost):
                return twin
        cause = "it rejects that point"
    except Exception as error:  # each code fails with its own kind of error
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
    used = {name: inputs[name] for block in blocks.values() for name in block["input_params"]}
    raise InputError(
        f"The theory code cannot compute the mock's true cosmology, {used}: {cause}. Change the "
        "option fiducial."
    )


def _copied(requests: Requests) -> Requests:
    """Cobaya's Boltzmann codes take entries out of the requests that they are given."""
    return [(name, deepcopy_where_possible(options)) for name, options in requests]


def _block(model: Model, name: str, inputs: Mapping[str, Any], changes: Changes) -> dict[str, Any]:
    """A code's block of the run's input, with the parameters that Cobaya gave it there."""
    code = model.theory[name]
    block = deepcopy_where_possible(internals.kept_input(model)["theory"][name])
    taken = [*internals.all_input_params(code), *changes.added]
    block["input_params"] = [n for n in dict.fromkeys(taken) if n in inputs]
    block["output_params"] = [n for n in internals.all_output_params(code) if n not in inputs]
    if own_params := getattr(code, "params", None):
        block["params"] = own_params
    if changes.arguments:
        block["extra_args"] = {**(block.get("extra_args") or {}), **changes.arguments}
    # Where our theory serves Cl in the run, nothing else says which code's Cl it reads.
    if any(product == "Cl" for product, _ in requests_of_run([code])):
        block["provides"] = [*str_to_list(block.get("provides") or []), "Cl"]
    return internals.with_own_instance(block)
