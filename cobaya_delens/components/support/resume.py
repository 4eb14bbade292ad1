"""Letting the chains of earlier releases resume."""

from typing import Any, ClassVar, cast

from packaging.version import Version

from ...version import __version__
from . import cobaya_internals

FOREGROUNDS_CORRECTED = "the foregrounds of frequency channels were corrected"


class ResumesOlderChains:
    """Records the package's version in updated.yaml, and lets chains of earlier releases resume.

    Cobaya resumes only if the options, defaults included, are those of the stored updated.yaml.
    So an option that is newer than its component goes in ``_later_options``, and is then
    recorded only where the user sets it. Its default must give the earlier behaviour.
    """

    _later_options: ClassVar[tuple[str, ...]] = ()
    _unchecked_corrections: tuple[tuple[str, str], ...] = ()

    def get_version(self) -> str:
        return __version__

    @classmethod
    def get_modified_defaults(
        cls, defaults: dict[str, Any], input_options: Any = None
    ) -> dict[str, Any]:
        unset = set(cls._later_options) - set(input_options or ())
        # For a theory under `add`, `post` would replace the chain's options with the defaults.
        theories = cobaya_internals.theories_of_reweighted_chain()
        names = {str((block or {}).get("class") or name) for name, block in theories.items()}
        if f"cobaya_delens.{cls.__name__}" in names:
            unset = set(defaults) - set(input_options or ())
        return {key: value for key, value in defaults.items() if key not in unset}

    def warn_if_resumed_from(self, version: str, correction: str) -> None:
        """Warn if the chain that is being resumed began with that release, or an earlier one."""
        if (output := cobaya_internals.current_output()) is None:
            # A program that makes its model first tells of its output only when it samples.
            self._unchecked_corrections += ((version, correction),)
        else:
            self._warn_of_correction(output, version, correction)

    def _warn_of_correction(self, output: Any, version: str, correction: str) -> None:
        began = cobaya_internals.resumed_version(output, self)
        if began is not None and Version(began) <= Version(version):
            cast(Any, self).log.warning(
                "This chain began with cobaya_delens %s. Since then, %s. That changes the "
                "posterior, so leave out the earlier samples.",
                began,
                correction,
            )

    def set_cache_size(self, size: int) -> None:
        """Every sampler calls this as it starts, and is then the first to know the output."""
        cast(Any, super()).set_cache_size(size)
        if self._unchecked_corrections and (output := cobaya_internals.current_output()):
            for version, correction in self._unchecked_corrections:
                self._warn_of_correction(output, version, correction)
            self._unchecked_corrections = ()

    def set_instance_defaults(self) -> None:
        defaults = cast(Any, self).get_defaults()
        for key in self._later_options:
            setattr(self, key, defaults[key])
