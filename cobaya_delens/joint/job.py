"""A job for `combine` or `Lensed`: its data sets and its priors, read and checked."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..bands.bandpowers import Bandpowers, PotentialBandpowers, in_range, with_bands
from ..bands.calibration import polarisation_convention
from ..bands.delensed_bands import check_delensable
from ..bands.measured_potential import select_bins
from ..bands.repeats import refuse_repeated_experiments, refuse_repeated_values
from ..base import checks
from ..base.mappings import checked_block, loaded_yaml
from ..base.types import CMB_SPECTRA, Array
from ..errors import InputError, log, printable
from ..files.reading.bandpowers import read_bandpowers
from ..files.reading.options import options_named, options_of
from ..files.reading.potential import read_potential_bandpowers
from ..files.reading.raw.table import PathLike, checked_range, file_bytes, reading
from ..files.reading.raw.text import decode
from ..models.cosmology import resolve_parameters
from ..models.free_potential import FreePotential

#: The nodes of Lemos & Lewis (arXiv:2302.12911), which span what the CMB responds to.
DEFAULT_NODES = (7, 44, 125, 600, 1600, 3100)
_KEYS = ("spectra", "potential", "nodes", "node_prior", "fiducial", "bin_width")
CALIBRATIONS = ("calibration", "polarisation")
_CALIBRATION_KEYS = (*CALIBRATIONS, "polarisation_convention")
#: The options of the readers that may be paths.
_PATHS = ("file", "covariance", "windows", "edges")
#: A wider prior is no different from a flat one, and would only lose digits.
_WIDEST_PRIOR = 100.0
#: With a larger error, ln A at a node or a calibration counts as not constrained.
MAX_NODE_ERROR = 3.0
MAX_CALIBRATION_ERROR = 0.3
#: Nodes closer than this in ln L act as one, and the spline between them swings wildly.
_LEAST_NODE_SPACING = 0.05


class _Prior(NamedTuple):
    """The data set whose parameter a calibration is, and the width of its Gaussian prior."""

    owner: str
    width: float


@dataclass(frozen=True, eq=False)
class Experiment:
    """Lensed bands, and the widths of the Gaussian priors on its calibrations; 0 fixes one.

    ``owners`` has, for "calibration" and "polarisation", the name of the data set whose parameter
    that is. It is this one's own name unless the parameter is shared.
    """

    bands: Bandpowers
    calibration: float
    polarisation: float
    convention: str | None
    owners: dict[str, str]


@dataclass(frozen=True, eq=False)
class Job:
    """The job file's content. ``files`` has the names of each data set's files, for the record."""

    spectra: dict[str, Experiment]
    potentials: dict[str, PotentialBandpowers]
    nodes: Array
    node_prior: float
    fiducial: dict[str, Any]
    bin_width: int
    files: dict[str, str]


def read_job(job: PathLike | Mapping[str, Any]) -> Job:
    """The job in a YAML file, whose folder relative paths start from, or in such a mapping."""
    if isinstance(job, Mapping):
        given = checked_block(job, "the job", _KEYS)
        folder = Path()
    else:
        given = _load(job)
        folder = Path(job).parent
    nodes = _nodes(given.get("nodes", DEFAULT_NODES))
    node_prior = _prior_width(given.get("node_prior", 1), "node_prior")
    if not node_prior:
        raise InputError("node_prior must be above 0. To fix the potential, set nodes: [].")
    fiducial = resolve_parameters(given.get("fiducial"))
    bin_width = checks.checked_integer(given.get("bin_width", 50), "bin_width", 1)
    # All keys are checked before any file is read.
    spectra = _entries(given, "spectra", read_bandpowers, _CALIBRATION_KEYS, folder)
    potentials = _entries(given, "potential", read_potential_bandpowers, (), folder)
    if not spectra and not potentials:
        raise InputError(
            "The job has no spectra and no potential. Add a data set, as in "
            "spectra: {act: {file: act_dr6_lite}}."
        )
    priors = {name: _calibration_priors(name, spectra) for name in spectra}
    files = {f"{n} spectra": _file_names(e) for n, e in spectra.items()}
    files.update({f"{n} potential": _file_names(e) for n, e in potentials.items()})
    experiments = {name: _experiment(name, entry, priors[name]) for name, entry in spectra.items()}
    measured = {name: _potential(name, entry) for name, entry in potentials.items()}
    refuse_repeated_values({name: each.bands for name, each in experiments.items()}, "spectra")
    refuse_repeated_values(measured, "potential")
    from_files = [name for name, entry in potentials.items() if isinstance(entry["file"], Path)]
    refuse_repeated_experiments(measured, from_files)
    return Job(experiments, measured, nodes, node_prior, fiducial, bin_width, files)


def check_combinable(job: Job) -> None:
    """Refuse a job that cannot give unlensed spectra, although a theory may be compared with it."""
    if not job.spectra:
        raise InputError(
            "The job has no spectra, so nothing constrains the unlensed ones. Add a data set, as "
            "in spectra: {act: {file: act_dr6_lite}}."
        )
    # A fit at fixed spectra would not notice these two, since free spectra can make up for them.
    if all(each.calibration > MAX_CALIBRATION_ERROR for each in job.spectra.values()):
        raise InputError(
            "Nothing in the job constrains the overall calibration, and so the size of the "
            "spectra. Give at least one data set its published calibration error, such as 0.003."
        )
    if len(job.nodes) and not job.potentials and job.node_prior > MAX_NODE_ERROR:
        raise InputError(
            "Nothing in the job constrains lnA, and so how much lensing is to be removed. Add a "
            "measurement under potential, or lower node_prior."
        )


def input_files(path: PathLike) -> list[Any]:
    """Whatever in a job file may be the path of an input, so that no output replaces it."""
    job = _load(path)
    folder = Path(path).parent
    spectra = _entries(job, "spectra", read_bandpowers, _CALIBRATION_KEYS, folder)
    potentials = _entries(job, "potential", read_potential_bandpowers, (), folder)
    values = [
        entry.get(key) for entry in (*spectra.values(), *potentials.values()) for key in _PATHS
    ]
    listed = [each for value in values for each in (value if isinstance(value, list) else [value])]
    return [each for each in listed if isinstance(each, Path)]


def _load(path: PathLike) -> dict[str, Any]:
    """The entries of a job file."""
    from cobaya.yaml import yaml_load  # it reads 1e-3 as a number

    with reading(path, "job") as file:
        content = loaded_yaml(lambda: yaml_load(decode(file_bytes(file, 1))))
    return checked_block(content, "the job", _KEYS)


def _entries(
    job: dict[str, Any], kind: str, reader: Callable[..., Any], more: Iterable[str], folder: Path
) -> dict[str, dict[str, Any]]:
    entries = {}
    keys = ["file", *more, *options_of(reader)]
    for name, entry in checked_block(job.get(kind) or {}, kind, None, keep_nulls=True).items():
        entry = {"file": entry} if isinstance(entry, str | os.PathLike) else entry
        entry = checked_block(entry, f"{name} under {kind}", keys, keep_nulls=True)
        if entry.get("file") is None:
            raise InputError(f"{kind}: {name} names no file. Add file: PATH.")
        paths = {key: _from_folder(entry[key], folder) for key in _PATHS if key in entry}
        edges = entry.get("edges")
        if isinstance(edges, str) and "," in edges:
            del paths["edges"]  # numbers, and not a path
        entries[printable(str(name))] = {**entry, **paths}
    return entries


def _from_folder(value: Any, folder: Path) -> Any:
    if isinstance(value, list | tuple):
        return [_from_folder(each, folder) for each in value]
    return folder / os.path.expanduser(value) if isinstance(value, str | os.PathLike) else value


def _file_names(entry: dict[str, Any]) -> str:
    paths = entry["file"] if isinstance(entry["file"], list) else [entry["file"]]
    names = ", ".join(p.absolute().name if isinstance(p, Path) else "in memory" for p in paths)
    return f"{names}, variant {entry['variant']}" if entry.get("variant") else names


def _nodes(given: Any) -> Array:
    nodes = FreePotential(given).nodes
    for lower, upper in pairwise(nodes):
        if np.log(upper / lower) < _LEAST_NODE_SPACING:
            raise InputError(
                f"The nodes {lower:.10g} and {upper:.10g} nearly coincide, so no data tell them "
                f"apart. Remove one, or move them at least {_LEAST_NODE_SPACING:.0%} apart."
            )
    return nodes


def _calibration_priors(name: str, spectra: Mapping[str, Any]) -> dict[str, _Prior]:
    """The prior of each kind of calibration of one data set."""
    priors = {}
    for kind in CALIBRATIONS:
        # A data set may name another, whose parameter it then shares.
        path = [name]
        given = spectra[name].get(kind)
        while isinstance(given, str):
            if printable(given) not in spectra:
                raise InputError(
                    f"The {kind} of {path[-1]} is {given!r}, which names no data set. Give the "
                    f"width of a prior, or one of the names under spectra: {', '.join(spectra)}."
                )
            if printable(given) in path:
                raise InputError(
                    f"The {kind} of {given} names itself ({' → '.join([*path, given])}). Give "
                    "one of these the width of a prior, such as 0.003."
                )
            path.append(printable(given))
            given = spectra[path[-1]].get(kind)
        priors[kind] = _Prior(path[-1], _prior_width(given or 0, f"{kind} of {path[-1]}"))
    return priors


def _prior_width(value: Any, name: str) -> float:
    if value == np.inf:
        return _WIDEST_PRIOR
    return min(checks.checked_number(value, name), _WIDEST_PRIOR)


def _read(name: str, reader: Callable[..., Any], kind: type, options: dict[str, Any]) -> Any:
    """The data of an entry. In Python, its file may be the data themselves."""
    source = options.pop("file")
    if not isinstance(source, kind):
        log.info("Reading %s", name)
        with options_named(lambda option: f"{option} (under {name})"):
            return reader(source, **options)
    if others := sorted(options.keys() - {"lmin", "lmax"}):
        raise InputError(f"{name} is read already, so {others[0]} has no effect. Remove it.")
    return source


def _experiment(name: str, entry: dict[str, Any], priors: dict[str, _Prior]) -> Experiment:
    options = {key: value for key, value in entry.items() if key not in _CALIBRATION_KEYS}
    limits: dict[str, dict[str, Any]] = {}
    for end in ("lmin", "lmax"):
        given = options.get(end)
        if isinstance(given, Mapping):
            given = {str(key).lower(): value for key, value in options.pop(end).items()}
        else:
            given = dict.fromkeys(CMB_SPECTRA, given)
        limits[end] = checked_block(given, f"{end} of {name}", CMB_SPECTRA)
    bands = _read(name, read_bandpowers, Bandpowers, options)
    chosen = {}
    for spectrum in bands.windows:
        ends = checked_range(limits["lmin"].get(spectrum), limits["lmax"].get(spectrum))
        rows = np.flatnonzero(in_range(bands.ell[bands.rows(spectrum)], *ends))
        if len(rows):
            chosen[spectrum] = rows
    if not chosen:
        raise InputError(f"lmin and lmax leave no band of {name}. Widen them, or remove it.")
    bands = with_bands(bands, chosen)
    try:
        check_delensable(bands)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    owners = {kind: prior.owner for kind, prior in priors.items()}
    widths = {kind: prior.width for kind, prior in priors.items()}
    convention = entry.get("polarisation_convention") or bands.polarisation_convention
    if widths["polarisation"] and not convention:
        log.warning(
            "%s does not say how its polarisation calibration acts, so it is taken to be as ACT's. "
            "Set polarisation_convention to act (TE/A²P, EE/A²P²) or spt (TE/AP, EE/P²).",
            name,
        )
    convention = polarisation_convention(bands, convention or "act")
    return Experiment(bands, widths["calibration"], widths["polarisation"], convention, owners)


def _potential(name: str, entry: dict[str, Any]) -> PotentialBandpowers:
    measured = _read(name, read_potential_bandpowers, PotentialBandpowers, dict(entry))
    return select_bins(measured, *checked_range(entry.get("lmin"), entry.get("lmax")))
