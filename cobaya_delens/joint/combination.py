"""`combine`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..bands.model_check import warn_if_far_from_model
from ..base.spectra import SpectrumSet
from ..base.types import CMB_SPECTRA
from ..errors import log, warnings_to
from ..files.cache import DiskCache
from ..files.reading.raw.table import PathLike
from ..models.cosmology import default_accuracy, stored_camb_sky
from .agreement import overlaps
from .common_bands import choose_bins, compress
from .fit import BestFit, best_fit
from .job import Job, read_job
from .likelihood import UnlensedLikelihood
from .model import JointModel, fiducial_lmax
from .result import CombinedSpectra


def combine(job: PathLike | Mapping[str, Any]) -> CombinedSpectra:
    """Combine experiments into unlensed spectra, marginalised over the potential and calibrations.

    ``job`` is a YAML file or a mapping, with these keys:

    - ``spectra``: data sets by name. Each has a ``file`` and any options of `read_bandpowers`;
      ``lmin`` and ``lmax`` may be one number, or one for each spectrum. ``calibration`` and
      ``polarisation`` are the widths of Gaussian priors about 1; without them, these are 1.
    - ``potential``: measurements by name, each with a ``file`` and any options of
      `read_potential_bandpowers`. There may be none.
    - ``nodes``: the L of a spline in ln A, which multiplies the fiducial potential.
    - ``node_prior``: the width of a Gaussian prior on each ln A, about 0. The default is 1.
    - ``fiducial``: the cosmology to start from, as for `camb_sky`.
    - ``bin_width``: the least width of the common bands. The default is 50.

    Relative paths start from the job file's folder. In a mapping, a ``file`` may also be a
    `Bandpowers` or `PotentialBandpowers`. The data sets are taken as independent.
    """
    read = read_job(job)
    lmax = fiducial_lmax(read)
    sky = stored_camb_sky(read.fiducial, lmax, default_accuracy(lmax), DiskCache()).unlensed
    model, fiducial = JointModel(read, sky["pp"]), SpectrumSet.of(sky)
    notes: list[str] = []
    # The fiducial may just be another cosmology, so what this finds is only a caution.
    for name, each in read.spectra.items():
        with warnings_to(lambda warning, name=name: notes.append(f"{name}: {warning}")):  # type: ignore[misc]
            warn_if_far_from_model(each.bands, fiducial, sky["pp"], "full")
    for note in notes:
        log.warning("%s", note)
    fit = best_fit(model, fiducial, len(read.nodes))
    log.info("Computing the response of %d points to the unlensed spectra", len(model.values))
    likelihood = UnlensedLikelihood.of(model, fit)
    log.info("Compressing them to common bands")
    data = [each.bands for each in read.spectra.values()]
    names = [name for name in CMB_SPECTRA if any(name in each.windows for each in data)]
    bins = {name: choose_bins(data, name, read.bin_width) for name in names}
    notes += [*overlaps(model, fit, likelihood, bins), *_limits(read, fit)]
    assumptions = [line for each in model.data.values() for line in each.assumptions]
    assumptions.append(
        "The lines above describe the files as they were read. These are then marginalised, and "
        f"any other calibration stays 1: {', '.join(model.priors) or 'none'}."
    )
    values = fit.theta + (np.arange(len(fit.theta)) >= len(read.nodes))  # calibrations are about 1
    estimates = zip(values.tolist(), np.sqrt(np.diag(fit.covariance)).tolist(), strict=True)
    return CombinedSpectra(
        bands=replace(compress(model, likelihood, bins), assumptions=tuple(assumptions)),
        edges=np.vstack([np.column_stack([own.lmin, own.lmax]) for own in bins.values()]),
        likelihood=likelihood,
        nodes=read.nodes,
        parameters=dict(zip(model.priors, estimates, strict=True)),
        parameter_covariance=fit.covariance,
        fit=_chi2_by_data_set(model, fit),
        fiducial={**fiducial, "pp": sky["pp"]},
        measurements={
            name: np.array([each.centres, each.lmin, each.lmax, each.debiased_values, each.errors])
            for name, each in read.potentials.items()
        },
        settings={"data": read.files, "cosmology": read.fiducial, "priors": model.priors},
        notes=tuple(notes),
    )


def _chi2_by_data_set(model: JointModel, fit: BestFit) -> dict[str, tuple[float, int]]:
    squares = model.whitened(model.values - fit.prediction) ** 2
    found = {" ".join(k): (float(squares[rows].sum()), len(rows)) for k, rows in model.rows.items()}
    return {**found, "priors": (float(np.sum((fit.theta / [*model.priors.values()]) ** 2)), 0)}


def _limits(job: Job, fit: BestFit) -> Iterator[str]:
    if any(fit.widths):
        yield (
            "The fiducial's unlensed spectra do not fit the data. So χ², the potential and the "
            "calibrations are those of spectra that were fitted too, with smooth changes of about "
            "{:.1%} and fine ones of {:.1%}.".format(*fit.widths)
        )
    if len(job.nodes) and not job.potentials:
        yield (
            "The potential is not measured, so only its prior limits how much lensing the bands "
            "still hold, and their errors are large and strongly correlated."
        )
    if any("bb" in each.bands.windows for each in job.spectra.values()):
        yield "The BB bands take the shape of EE within each band from the fiducial."
