"""How `Feed` gives a likelihood our spectra: it replaces that likelihood's provider."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from cobaya.log import LoggedError, get_logger
from cobaya.model import as_requirement_list

from ...base.types import CMB_SPECTRA, LMIN, Spectra
from ...errors import InputError
from . import cobaya_internals
from .errors import log_once
from .serving import AS_CL, LENSED_KEYS, split_request, tensors_of, with_passed_on, without_tensors

log = get_logger("cobaya_delens.Feed")

_CMB = (*CMB_SPECTRA, "et")
#: What ``extra_spectra`` may name.
EXTRA_SPECTRA = (*CMB_SPECTRA, "pp", "et", "eb", "tb", "be", "bt")
#: The products that hold lensed spectra or the potential, and that cannot be rerouted.
_NOT_REROUTED = {
    "CAMBdata": "its lensed spectra and its potential are",
    "source_Cl": "its CMB lensing potential is",
}


class FedProvider:
    """Cobaya's provider, except that the lensed spectra are those of our ``product``.

    With partially_lensed_Cl the potential is ours too. ``extra`` spectra are always asked for.
    """

    def __init__(self, name: str, product: str, extra: tuple[str, ...]) -> None:
        self._name = name
        self._product = product
        self._extra = extra
        self._ours = LENSED_KEYS if product == "partially_lensed_Cl" else _CMB
        self._passes_on = False
        self._logged_topics: set[str] = set()
        self._included: list[str] = []
        self.is_used = False
        self.original: Any = None

    def translate(self, requirements: Any) -> list[tuple[str, Any]]:
        """The requirements with our part of ``Cl`` and ``lensed_scal_Cl`` moved to our product."""
        translated = []
        for product, options in as_requirement_list(requirements or {}):
            self._warn_if_not_rerouted(product)
            if product in ("Cl", "lensed_scal_Cl"):
                translated += self._split(product, options)
            else:
                translated.append((product, options))
        return translated

    def _split(self, product: str, options: Any) -> list[tuple[str, Any]]:
        try:
            ours, passed_on = split_request(options, self._ours)
        except InputError as error:
            raise LoggedError(log, "%s: %s", self._name, error) from None
        lmax = max([LMIN, *ours.values(), *passed_on.values()])
        for name in self._extra:
            (ours if name in self._ours else passed_on).setdefault(name, lmax)
        parts: list[tuple[str, Any]] = []
        if ours:
            parts.append((self._product, {**ours, AS_CL: True}))
            self.is_used = True
        if passed_on:
            parts.append(("Cl", dict.fromkeys(passed_on, lmax)))
            self._passes_on = True
        if product == "lensed_scal_Cl":
            parts += [(each, {"tt": lmax}) for each in ("Cl", product)]
        return parts

    def connect(self, original: Any) -> None:
        """Take the place of Cobaya's provider."""
        self.original = original
        # A Boltzmann code returns the potential, and more, to all if any component asks for it.
        code = hasattr(original, "get_Cl") and cobaya_internals.theory_providing(original, "Cl")
        self._passes_on |= cobaya_internals.is_camb(code) or cobaya_internals.is_classy(code)

    def _warn_if_not_rerouted(self, product: str) -> None:
        if product in _NOT_REROUTED:
            message = (
                f"{self._name} takes {product}, which Feed does not reroute: "
                f"{_NOT_REROUTED[product]} the Boltzmann code's own. Only Cl and lensed_scal_Cl "
                f"hold {self._product}."
            )
            log_once(log, self._logged_topics, product, message)

    def get_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """Our spectra. Those that are not ours, such as tp or eb, come from the theory code."""
        spectra = getattr(self.original, f"get_{self._product}")(ell_factor=ell_factor, units=units)
        if self._passes_on:
            code = self.original.get_Cl(ell_factor=ell_factor, units=units)
            spectra = with_passed_on(spectra, code, code.keys() - {"ell", *self._ours})
        if self._included:
            code = self.original.get_Cl(ell_factor=ell_factor, units=units)
            spectra.update(
                {key: np.array(code[key][: len(spectra["ell"])]) for key in self._included}
            )
        return spectra

    def withheld_spectra(self) -> list[str]:
        """The spectra that the theory code returns without being asked, and we do not."""
        if not hasattr(self.original, "get_Cl"):
            return []
        # A Boltzmann code has the potential only because our theory asked for it.
        return [
            key for key in self.original.get_Cl() if "p" not in key and key not in self.get_Cl()
        ]

    @contextmanager
    def including(self, names: list[str]) -> Iterator[None]:
        """Inside the block, `get_Cl` also holds the theory code's own spectra of these names."""
        self._included = names
        try:
            yield
        finally:
            self._included = []

    def get_result(self, result_name: str, **kwargs: Any) -> Any:
        """A product by its name, which for ``Cl`` must be ours too."""
        if result_name in ("Cl", "lensed_scal_Cl"):
            return getattr(self, f"get_{result_name}")(**kwargs)
        self._warn_if_not_rerouted(result_name)
        return self.original.get_result(result_name, **kwargs)

    def get_lensed_scal_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """`get_Cl` minus the Boltzmann code's tensors."""
        total = self.original.get_Cl(ell_factor=ell_factor, units=units)
        scalar = self.original.get_lensed_scal_Cl(ell_factor=ell_factor, units=units)
        return without_tensors(self.get_Cl(ell_factor, units), tensors_of(total, scalar))

    def __getattr__(self, name: str) -> Any:
        if "original" in vars(self):
            self._warn_if_not_rerouted(name.removeprefix("get_"))
        return getattr(vars(self).get("original"), name)


def _unasked_error(name: str) -> LoggedError:
    name = "te" if name == "et" else name
    return LoggedError(
        log, f"The likelihood reads {name} without asking for it. Set extra_spectra: [{name}]."
    )


def _refuse_unasked_spectra(
    logp_given: Callable[[list[str]], Any], logp: Any, withheld: list[str]
) -> None:
    """Stop if a likelihood takes an absent spectrum as zero, as ``spectra.get("te", 0)`` does.

    It is evaluated again with the theory code's own version of the ``withheld`` spectra. The result
    must not change, unless it changes from one evaluation to the next anyway.
    """
    if withheld and logp_given(withheld) != logp and logp_given([]) == logp:
        raise _unasked_error(
            next((name for name in withheld if logp_given([name]) != logp), withheld[0])
        )


def reroute(component: Any, provider: FedProvider) -> None:
    """Make this one instance, and its helpers, ask for our product and receive it as ``Cl``."""

    def rerouted(method: Callable[..., Any]) -> Callable[..., Any]:
        def requirements(**kwargs: Any) -> Any:
            """Only Cobaya's model sees the change, since the likelihood may read them too."""
            is_model = cobaya_internals.is_called_by_model()
            return provider.translate(method(**kwargs)) if is_model else method(**kwargs)

        return requirements

    initialize_with_provider = component.initialize_with_provider
    get_helper_theories = component.get_helper_theories
    own_calculate = component.calculate
    is_checked = False

    def connect(original: Any) -> None:
        if not provider.is_used:
            raise LoggedError(
                log,
                f"{component.get_name()} asks for none of our spectra through Cl, so there is "
                "nothing to feed it. Only partially_lensed_Cl has a pp of its own.",
            )
        provider.connect(original)
        initialize_with_provider(provider)

    def calculate(state: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Notice if the likelihood reads a spectrum without asking for it, as a code may allow."""
        nonlocal is_checked
        before = dict(state)

        def logp_given(names: list[str]) -> Any:
            trial = {**before, "derived": None if before["derived"] is None else {}}
            with provider.including(names):
                own_calculate(trial, *args, **kwargs)
            return trial["logp"]

        try:
            result = own_calculate(state, *args, **kwargs)
        except KeyError as error:
            if (name := next(iter(error.args), None)) not in EXTRA_SPECTRA:
                raise
            raise _unasked_error(name) from None
        if not is_checked and np.isfinite(state.get("logp", np.nan)).all():
            is_checked = True
            _refuse_unasked_spectra(logp_given, state["logp"], provider.withheld_spectra())
        return result

    def helpers() -> dict[str, Any]:
        found = get_helper_theories()
        for helper in found.values():
            reroute(helper, provider)
        return found

    cobaya_internals.replace_methods(
        component,
        get_requirements=rerouted(component.get_requirements),
        must_provide=rerouted(component.must_provide),
        initialize_with_provider=connect,
        get_helper_theories=helpers,
        calculate=calculate,
    )
    component.fed_provider = provider


def requirements_of(component: Any) -> list[tuple[str, Any]]:
    """A component's products and their options, as the model sees them after `reroute`."""
    own = component.get_requirements() or {}
    fed = getattr(component, "fed_provider", None)
    return fed.translate(own) if fed else list(as_requirement_list(own))


def refuse_displaced_feeds() -> None:
    """Refuse a `Feed` block with the key ``external``, which Cobaya would build in Feed's place.

    Feed is then never loaded, so it is our theories that call this.
    """
    for name, block in cobaya_internals.likelihood_blocks().items():
        external = block.get("external") if isinstance(block, Mapping) else None
        if external and not _is_feed(external) and _is_feed(block.get("class") or name):
            raise InputError(
                f"In the likelihood {name}, external takes the place of cobaya_delens.Feed. Rename "
                "the key external to likelihood, as in likelihood: "
                "candl.interface.CandlCobayaLikelihood, and leave the other options where they are."
            )


def _is_feed(kind: Any) -> bool:
    name = f"{kind.__module__}.{kind.__name__}" if isinstance(kind, type) else str(kind)
    return name.startswith("cobaya_delens.") and name.endswith(".Feed")
