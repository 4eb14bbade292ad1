"""`Feed`: our spectra for any likelihood that asks for ``Cl``."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from cobaya.component import get_component_class
from cobaya.input import get_default_info
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError, get_logger
from cobaya.model import as_requirement_list
from cobaya.tools import fuzzy_match

from ..base.checks import checked_names
from ..base.types import CMB_SPECTRA, Spectra
from ..errors import InputError
from .common import BIBTEX_FILE

_PRODUCTS = ("delensed_Cl", "partially_lensed_Cl")
_OWN_OPTIONS = ("likelihood", "spectra", "extra_spectra", "options", "likelihood_path")

log = get_logger("cobaya_delens.Feed")


class Feed(Likelihood):
    r"""
    Another likelihood, given delensed or partially lensed spectra as its Cl \cite{Pal:2013delens}.
    """

    bibtex_file = BIBTEX_FILE

    def __new__(cls, info: Mapping[str, Any] | None = None, *args: Any, **kwargs: Any) -> Any:
        """Return the wrapped likelihood itself, with only its way of getting ``Cl`` changed.

        A proxy would have to pass on all of Cobaya's protocol, and a subclass would lose the
        files that Cobaya finds through the class.
        """
        info = info or {}
        wrapped = _wrapped_class(info)
        if info.get("spectra") not in _PRODUCTS:
            raise LoggedError(
                log, f"Set spectra to {' or '.join(_PRODUCTS)}; it is {info.get('spectra')!r}."
            )
        try:
            extra = checked_names(info["extra_spectra"]) if info.get("extra_spectra") else ()
        except InputError as error:
            raise LoggedError(log, "extra_spectra: %s", error) from None
        options = {key: value for key, value in info.items() if key not in _OWN_OPTIONS}
        defaults = _wrapped_defaults(info)
        # Where the wrapped likelihood has an option named like one of ours, `options` sets it.
        options.update({key: defaults[key] for key in _OWN_OPTIONS if key in defaults})
        options.update(info.get("options") or {})
        likelihood = wrapped(options, *args, **kwargs)
        _reroute(likelihood, _FedProvider(info["spectra"], extra))
        return likelihood

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Any = None
    ) -> dict[str, Any]:
        """Take on the wrapped likelihood's options, parameters and priors."""
        if not (input_options or {}).get("likelihood"):
            return defaults
        wrapped = _wrapped_defaults(input_options)
        declared = _wrapped_class(input_options).get_annotations()
        for key in input_options.get("options") or {}:
            if key not in wrapped and key not in declared:
                raise LoggedError(
                    log,
                    f"{input_options['likelihood']} has no option {key!r}. "
                    f"Did you mean one of {fuzzy_match(key, list(wrapped))}?",
                )
        given = {key: input_options[key] for key in declared if key in input_options}
        return {**given, **wrapped, **{key: defaults[key] for key in _OWN_OPTIONS}}

    @classmethod
    def is_installed(cls, path: str, **kwargs: Any) -> bool:
        """Whether the wrapped likelihood is."""
        wrapped = _class_being_installed()
        if not hasattr(wrapped, "is_installed"):
            return True
        own_path = (
            wrapped.get_path(path) if hasattr(wrapped, "get_path") and path != "global" else path
        )
        return bool(wrapped.is_installed(path=own_path, **kwargs))

    @classmethod
    def install(cls, **kwargs: Any) -> bool:
        """Install the wrapped likelihood."""
        wrapped = _class_being_installed()
        return bool(wrapped.install(**kwargs)) if hasattr(wrapped, "install") else True


def _wrapped_class(info: Mapping[str, Any]) -> Any:
    if not isinstance(name := info.get("likelihood"), str | type):
        raise LoggedError(
            log,
            "Set likelihood to the name of the likelihood to wrap, such as "
            "planck_2018_highl_plik.TTTEEE_lite_native, and put its options beside that.",
        )
    return get_component_class(name, "likelihood", info.get("likelihood_path"), logger=log)


def _wrapped_defaults(info: Mapping[str, Any]) -> dict[str, Any]:
    options = {key: value for key, value in info.items() if key not in _OWN_OPTIONS}
    options.update(info.get("options") or {})
    return dict(get_default_info(_wrapped_class(info), "likelihood", input_options=options))


def _class_being_installed() -> Any:
    """Cobaya's installer passes a class none of its options, so they are read from its frame."""
    for caller in inspect.stack(context=0):
        if caller.function == "install" and caller.frame.f_globals["__name__"] == "cobaya.install":
            if "likelihood" in (info := caller.frame.f_locals.get("info", {})):
                return _wrapped_class(info)
            break
    raise LoggedError(
        log,
        "Feed has no data of its own. Run cobaya-install on the YAML file, "
        "or on the wrapped likelihood's name.",
    )


def _is_cmb(name: str) -> bool:
    return name.lower() in (*CMB_SPECTRA, "et")


def _reroute(likelihood: Any, provider: "_FedProvider") -> None:
    """Make this one instance ask for our product in place of ``Cl``, and receive it as ``Cl``."""

    def rerouted(method: Callable[..., Any]) -> Callable[..., Any]:
        return lambda **kwargs: provider.translate(method(**kwargs))

    initialize_with_provider = likelihood.initialize_with_provider

    def connect(original: Any) -> None:
        if not provider.is_used:
            raise LoggedError(
                log,
                f"{likelihood.get_name()} asks for no CMB spectra through Cl, "
                "so there is nothing to feed it.",
            )
        provider.original = original
        initialize_with_provider(provider)

    likelihood.get_requirements = rerouted(likelihood.get_requirements)
    likelihood.must_provide = rerouted(likelihood.must_provide)
    likelihood.initialize_with_provider = connect


class _FedSpectra(dict[str, Any]):
    """camb returns all four spectra whatever is asked, and some likelihoods rely on that."""

    def __missing__(self, name: str) -> Any:
        if name not in CMB_SPECTRA:
            raise KeyError(name)
        raise LoggedError(
            log, f"The likelihood reads {name} without asking for it. Set extra_spectra: [{name}]."
        )


class _FedProvider:
    """Cobaya's provider, except that the CMB spectra of ``get_Cl`` are ours."""

    def __init__(self, product: str, extra: tuple[str, ...]) -> None:
        self._product, self._extra = product, extra
        self._needs_potential = False
        self.is_used = False
        self.original: Any = None

    def translate(self, requirements: Any) -> list[tuple[str, Any]]:
        """The requirements with the CMB part of ``Cl`` moved to our product."""
        translated = []
        for name, options in as_requirement_list(requirements or {}):
            if name != "Cl":
                translated.append((name, options))
                continue
            # One lmax for all, since likelihoods expect get_Cl's arrays to be equally long.
            lmax = int(max(options.values()))
            if ours := {key: lmax for key in options if _is_cmb(key)}:
                translated.append((self._product, {**ours, **dict.fromkeys(self._extra, lmax)}))
                self.is_used = True
            if rest := {key: lmax for key in options if "p" in key.lower()}:
                translated.append((name, rest))
                self._needs_potential = True
        return translated

    def get_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> Spectra:
        """Our spectra, with the potential's as the Boltzmann code gives them."""
        spectra = getattr(self.original, f"get_{self._product}")(ell_factor=ell_factor, units=units)
        if self._needs_potential:
            ordinary = self.original.get_Cl(ell_factor=ell_factor, units=units)
            spectra.update({k: v[: len(spectra["ell"])] for k, v in ordinary.items() if "p" in k})
        return _FedSpectra(spectra)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("original"), name)
