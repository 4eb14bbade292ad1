"""Which theories of a model a surrogate stands in for, and reading their results at a point."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.model import Model

from ...base.types import CMB_SPECTRA, Array, Arrays
from ...components.common import fiducial_names
from ...components.common.theory import SpectraTheory
from ...components.sources.getter import Getter
from ...components.sources.surrogate import StandsInForCode
from ...components.support import cobaya_internals as internals
from ...components.support.provider import requirements_of
from ...components.support.serving import supplier
from ...errors import InputError
from ...lensing.limber import depth, redshift_at
from ...models.surrogate import DISTANCES, GROWTH, CodeDescription

SPECTRA = ("Cl", "unlensed_Cl")
_SERVED = (*SPECTRA, *DISTANCES, *GROWTH)
#: A Boltzmann code's distances are recorded up to this redshift, so that other data can use them.
_LAST_REDSHIFT = 1200
#: The growth is recorded at this many, since each costs the code time. That is good to 1e-4.
_GROWTH_COUNT = 12
#: One of those gives way to a likelihood's redshift that is nearer to it than this.
_NEAR_REDSHIFT = 0.03


def _distance_redshifts(last: float) -> Array:
    """A grid up to ``last``, on which a spline is good to 1e-7. It has a width even for z = 0."""
    return redshift_at(np.linspace(depth(1e-4), depth(max(last, 0.01)), 150))


def _growth_redshifts(asked: Array) -> Array:
    """A grid from 0 that covers the redshifts that are ``asked`` for, and nearly repeats none.

    CAMB 1 lenses with a spline through all redshifts at which it has the power, its own multiples
    of 0.2 among them. Two that nearly coincide spoil its potential, so ours are multiples of 0.1.
    """
    last = max(np.ceil(10 * asked.max()) / 10, 1)
    grid = np.unique(np.expm1(np.linspace(0, np.log1p(last), _GROWTH_COUNT)).round(1))
    nearest = asked[np.abs(asked[:, None] - grid).argmin(axis=0)]
    gives_way = (np.abs(nearest - grid) < _NEAR_REDSHIFT) & (grid > 0)
    return np.where(gives_way, nearest, grid)


@dataclass(frozen=True, eq=False)
class Run:
    """The real model at a sampled ``point``: the code's ``outputs``, and each likelihood's χ²."""

    point: Array
    outputs: Arrays
    chi2: Array


class RecordedCode:
    """The theory codes of ``model``, with their helper theories.

    Making it adds to the model's requirements whatever is recorded besides, at no cost in time or
    change in precision. It refuses a model that needs more than a surrogate serves.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        theories = {name: model.theory[name] for name in model.info().get("theory", {})}
        self._ours = [each for each in theories.values() if isinstance(each, SpectraTheory)]
        #: The theories that are replaced, by their names in the input.
        self.replaced = self._codes(theories)
        self._parts = [
            p for c in self.replaced.values() for p in (c, *internals.helper_theories(c))
        ]
        self._requests = list(self._checked_requests())
        self._redshifts = self._grids()
        #: The parameters that the code derives.
        self.derived = self._derived_names()
        self._spectra = {product for product, _ in self._requests if product in SPECTRA}
        self._ask_for_the_rest()
        self._getters = {p: Getter(supplier(model, p), p) for p in sorted(self._spectra)}
        self._inputs = self._input_names()
        constants = model.parameterization.constant_params()
        self.fixed = {name: constants[name] for name in self._inputs if name in constants}
        self.varied = [name for name in self._inputs if name not in constants]
        dependents = model.parameterization.sampled_input_dependence()
        #: The indices of the sampled parameters that the code depends on.
        self.sampled = np.flatnonzero(
            [bool({name, *(own or ())} & {*self.varied}) for name, own in dependents.items()]
        )

    def _codes(self, theories: dict[str, Any]) -> dict[str, Any]:
        others = {name: each for name, each in theories.items() if each not in self._ours}
        if not others or any(isinstance(each, StandsInForCode) for each in others.values()):
            raise InputError(
                "The input has no theory code for a polynomial to stand in for. Give it camb or "
                "classy, or run it with cobaya-run."
            )
        codes = {supplier(self.model, product) for product in _SERVED} & {*others.values()}
        codes |= set(filter(self._is_boltzmann, others.values()))
        codes = codes or set(others.values())
        codes |= {each for code in codes for each in internals.dependencies_of(self.model, code)}
        return {name: each for name, each in others.items() if each in codes}

    @staticmethod
    def _is_boltzmann(code: Any) -> bool:
        return internals.is_camb(code) or internals.is_classy(code)

    def _checked_requests(self) -> Iterator[tuple[str, Any]]:
        """What the rest of the model takes from the code, other than through our theories."""
        model = self.model
        others = [each for each in model.components if each not in (*self._parts, *self._ours)]
        for component in others:
            for product, options in requirements_of(component):
                if product in model.input_params:
                    continue
                provider = internals.theory_providing(model.provider, product)
                if provider not in self._parts and product != "lensed_scal_Cl":
                    continue
                derived = {*provider.get_can_provide_params(), *provider.output_params}
                if product not in _SERVED and product not in derived:
                    raise InputError(
                        f"{component.get_name()} needs {product}, which a surrogate does not "
                        f"serve. It has {', '.join(_SERVED)} and derived parameters. Remove that "
                        "component, or run this input with cobaya-run."
                    )
                yield product, options

    def _grids(self) -> dict[str, Array]:
        """The redshifts at which each product is recorded."""
        has_background = any(map(self._is_boltzmann, self.replaced.values()))
        grids = dict.fromkeys(
            DISTANCES if has_background else (), _distance_redshifts(_LAST_REDSHIFT)
        )
        of_growth = [options["z"] for name, options in self._requests if name in GROWTH]
        for product in (*DISTANCES, *GROWTH):
            asked = [np.max(options["z"]) for name, options in self._requests if name == product]
            if asked and product in GROWTH:
                grids[product] = _growth_redshifts(np.hstack(of_growth))
            elif asked and (product not in grids or max(asked) > grids[product][-1]):
                grids[product] = _distance_redshifts(1.001 * max(asked))
        return grids

    def _derived_names(self) -> list[str]:
        names = [name for part in self._parts for name in part.output_params]
        for component in (each for each in self.model.components if each not in self._parts):
            required = sorted(component.input_params_extra)
            provider = self.model.provider
            names += [n for n in required if internals.theory_providing(provider, n) in self._parts]
        if any(map(self._is_boltzmann, self.replaced.values())):
            names.append("rdrag")
        return [name for name in dict.fromkeys(names) if name not in self.model.input_params]

    def _ask_for_the_rest(self) -> None:
        wanted: dict[str, Any] = {product: {"z": z} for product, z in self._redshifts.items()}
        wanted.update(dict.fromkeys(self.derived))
        code = supplier(self.model, "Cl")
        if (
            "Cl" in self._spectra
            and self._is_boltzmann(code)
            and "unlensed_Cl" not in self._spectra
        ):
            lmax = max(max(request.values()) for name, request in self._requests if name == "Cl")
            if not any(each.lmax for each in self._ours):
                wanted["unlensed_Cl"] = {"tt": lmax}
                self._spectra.add("unlensed_Cl")
                # Unless that is set, asking for pp would change camb's precision.
                if internals.is_camb(code) and code.extra_args.get("lens_potential_accuracy"):
                    wanted["Cl"] = {"pp": lmax}
        if wanted:
            self.model.add_requirements(wanted)

    def _input_names(self) -> list[str]:
        taken = {name for part in self._parts for name in part.input_params}
        taken |= {name for each in self._ours for name in each.parameters_of_code()}
        return [name for name in self.model.input_params if name in taken]

    def inputs_at(self, point: Array) -> dict[str, float]:
        """The code's varied parameters at a sampled point."""
        inputs = self.model.parameterization.to_input(point)
        return {name: float(inputs[name]) for name in self.varied}

    def run(self, point: Array) -> Run | None:
        """Evaluate the real model. None if it rejects the point, or if the code fails there."""
        result = self.model.logposterior(point)
        if not np.isfinite(result.logpost):
            return None
        outputs: Arrays = {"code/temperature_ratio": np.ones(1)}
        parts = [*map(self._read_spectra, self._getters), *(t.code_outputs() for t in self._ours)]
        for name, values in (item for part in parts for item in part.items()):
            if len(values) >= len(outputs.get(name, ())):
                outputs[name] = np.array(values)
        if not all(np.isfinite(values).all() for values in outputs.values()):
            return None
        provider = self.model.provider
        for product, z in self._redshifts.items():
            values = getattr(provider, f"get_{product}")(z)
            outputs[f"{product}/"] = values / (z if product.endswith("distance") else 1)
        for name in self.derived:
            outputs[f"derived/{name}"] = np.array([provider.get_param(name)], dtype=float)
        return Run(np.array(point), outputs, -2 * np.array(result.loglikes))

    def _read_spectra(self, product: str) -> Arrays:
        spectra, ratio = self._getters[product].read()
        asked = {key.lower() for name, keys in self._requests if name == product for key in keys}
        if others := asked - {*CMB_SPECTRA, "et", "pp"}:
            given = getattr(supplier(self.model, product), f"get_{product}")()
            spectra.update({key: given[key] for key in others & given.keys()})
        # An emulator may give the potential with its unlensed spectra.
        outputs = {f"{'Cl' if n == 'pp' else product}/{n}": c for n, c in spectra.items()}
        return {**outputs, "code/temperature_ratio": np.array([ratio])}

    def description(self, run: Run) -> CodeDescription:
        """What all runs have in common with this one."""
        lmax = {}
        for product in SPECTRA:
            names = [f"{product}/{name}" for name in ("tt", "te", "ee")]
            if lengths := [len(run.outputs[name]) for name in names if name in run.outputs]:
                lmax[product] = min(lengths) - 1
        if "code/last" in run.outputs:  # the unlensed spectra go on, but only as a continuation
            last = round(run.outputs["code/last"][0])
            lmax = {"Cl": last, **({"unlensed_Cl": last} if "unlensed_Cl" in lmax else {})}
        elif "Cl" not in lmax and "Cl/pp" in run.outputs:
            lmax["Cl"] = len(run.outputs["Cl/pp"]) - 1
        supported = {*fiducial_names.in_all_names(dict.fromkeys(fiducial_names.OTHER_NAMES, 1))}
        supported |= {
            name for code in self.replaced.values() for name in internals.supported_params(code)
        }
        blocks = self.model.info()["theory"]
        return CodeDescription(
            self.varied,
            self.fixed,
            sorted(supported),
            {product: z.tolist() for product, z in self._redshifts.items()},
            lmax,
            next(filter(None, (each.matter_options() for each in self._ours)), None),
            {name: blocks[name] for name in self.replaced},
        )
