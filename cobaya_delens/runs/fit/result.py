"""`FitResult`, and its table."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...base.types import Array
from ...errors import printable
from .check import Check


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """What `fit` found. The mappings are by parameter, the sampled ones first and then the derived.

    ``best`` is the posterior's peak, and ``chi2`` has each likelihood's there, from the real theory
    code. ``means`` and ``errors`` are the chain's. Without a chain, they are the peak and its
    Gaussian errors, and ``check`` and ``samples`` are None. ``covariance`` is that of the sampled
    parameters, ``names``. ``samples`` is Cobaya's ``SampleCollection``, less its first tenth.
    ``runs`` counts those of the theory code, and ``files`` lists what was written.
    """

    names: list[str]
    best: dict[str, float]
    means: dict[str, float]
    errors: dict[str, float]
    covariance: Array
    chi2: dict[str, float]
    check: Check | None
    samples: Any
    labels: dict[str, str]
    bounds: Array
    runs: int
    cautions: tuple[str, ...]
    files: list[Path]

    def __repr__(self) -> str:
        values = ", ".join(f"{n} = {self.means[n]:.5g} ± {self.errors[n]:.2g}" for n in self.names)
        return f"<FitResult: {values}>"

    def report(self) -> str:
        """The table that the command prints."""
        return "".join(f"{printable(line)}\n" for line in self._lines())

    def _lines(self) -> Iterator[str]:
        width = max(len("parameter"), *map(len, self.best))
        columns = (
            {"best fit": self.best, "mean": self.means} if self.check else {"best fit": self.best}
        )
        yield f"{'parameter':<{width}}" + "".join(f"{title:>15}" for title in (*columns, "error"))
        for name in self.best:
            cells = "".join(f"{column[name]:15.7g}" for column in columns.values())
            yield f"{name:<{width}}{cells}{self.errors[name]:15.3g}"
        yield ""
        yield f"χ² = {sum(self.chi2.values()):.2f} at the best fit, from the real theory code"
        yield from (f"  {name}: {chi2:.2f}" for name, chi2 in self.chi2.items())
        yield self.check.summary() if self.check else "The errors are Gaussian, with no chain."
        yield f"The theory code ran {self.runs} times."
        yield from (f"Caution: {line}" for line in self.cautions)
