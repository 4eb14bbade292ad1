"""`combine`, which runs a job from its files to the common bands."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..bands.model_check import warn_if_far_from_model
from ..base.spectra import SpectrumSet
from ..errors import log, warnings_to
from ..files.cache import DiskCache
from ..files.reading.raw.table import PathLike
from ..models.cosmology import default_accuracy, stored_camb_sky
from .checks import cautions
from .checks.agreement import overlaps
from .common_bands import compress
from .fit import BestFit, best_fit
from .job import Job, check_combinable, read_job
from .likelihood import UnlensedLikelihood
from .model import JointModel, fiducial_lmax
from .result import CombinedSpectra


def combine(job: PathLike | Mapping[str, Any]) -> CombinedSpectra:
    """Combine experiments into unlensed spectra, marginalised over the potential and calibrations.

    The data sets are taken as independent.

    :param job: The path of a YAML file, or a mapping, with the keys below. Relative paths start
        from the file's folder. In a mapping, a ``file`` may also be a `Bandpowers` or
        `PotentialBandpowers`.

    The keys of a job are:

    - ``spectra``: data sets by name. Each has a ``file`` and any options of `read_bandpowers`;
      ``lmin`` and ``lmax`` may be one number, or one for each spectrum. ``calibration`` and
      ``polarisation`` are the widths of Gaussian priors about 1; without them, these are 1.
      The name of another data set in place of a width shares that set's parameter.
    - ``potential``: measurements by name, each with a ``file`` and any options of
      `read_potential_bandpowers`. There may be none.
    - ``nodes``: the L of a spline in ln A, which multiplies the fiducial potential.
    - ``node_prior``: the width of a Gaussian prior on each ln A, about 0. The default is 1.
    - ``fiducial``: the cosmology to start from, as for `camb_sky`.
    - ``bin_width``: the least width in ℓ of the common bands. The default is 50.
    """
    read = read_job(job)
    check_combinable(read)
    lmax = fiducial_lmax(read)
    from_camb = stored_camb_sky(read.fiducial, lmax, default_accuracy(lmax), DiskCache())
    fiducial = SpectrumSet.of(from_camb.unlensed)
    pp = from_camb.unlensed["pp"]
    model = JointModel(read, pp)
    notes: list[str] = []
    # The fiducial may just be another cosmology, so what this finds is only a caution.
    for name, each in read.spectra.items():
        with warnings_to(lambda warning, name=name: notes.append(f"{name}: {warning}")):  # type: ignore[misc]
            warn_if_far_from_model(each.bands, fiducial, pp, "full")
    for note in notes:
        log.warning("%s", note)
    fit = best_fit(model, fiducial, len(read.nodes))
    log.info("Computing the response of %d points to the unlensed spectra", len(model.values))
    likelihood = UnlensedLikelihood.of(model, fit)
    log.info("Compressing them to common bands")
    bands, edges, estimator = compress(model, likelihood, fiducial, read.bin_width)
    notes += overlaps(model, fit, likelihood, fiducial, read.bin_width)
    notes += cautions.limits(read, fit)
    notes += cautions.ee_in_b_modes(bands, estimator, likelihood)
    notes += cautions.negative_bands(read, bands, edges, fiducial)
    assumptions = [line for each in model.data.values() for line in each.assumptions]
    assumptions.append(
        "The lines above describe the files as they were read. These are then marginalised, and "
        f"any other calibration stays 1: {', '.join(model.priors) or 'none'}."
    )
    assumptions += _shared_calibrations(read)
    values = fit.theta.copy()
    values[len(read.nodes) :] += 1  # θ has each calibration less 1
    estimates = zip(values.tolist(), np.sqrt(np.diag(fit.covariance)).tolist(), strict=True)
    return CombinedSpectra(
        bands=replace(bands, assumptions=tuple(assumptions)),
        edges=edges,
        likelihood=likelihood,
        nodes=read.nodes,
        parameters=dict(zip(model.priors, estimates, strict=True)),
        parameter_covariance=fit.covariance,
        fit=_chi2_by_data_set(model, fit),
        fiducial={**fiducial, "pp": pp},
        measurements={
            name: np.array([each.centres, each.lmin, each.lmax, each.debiased_values, each.errors])
            for name, each in read.potentials.items()
        },
        fiducial_measurements={
            name: each.bin(pp, from_camb.lensed) - (each.values - each.debiased_values)
            for name, each in read.potentials.items()
        },
        settings=_settings(read, model),
        notes=tuple(notes),
    )


def _chi2_by_data_set(model: JointModel, fit: BestFit) -> dict[str, tuple[float, int]]:
    """χ² and the number of points, of each data set and of the priors."""
    squares = model.whitened(model.values - fit.prediction) ** 2
    found = {}
    for key, rows in model.rows.items():
        found[f"{key.name} {key.kind}"] = float(squares[rows].sum()), len(rows)
    widths = np.array(list(model.priors.values()))
    found["priors"] = float(np.sum((fit.theta / widths) ** 2)), 0
    return found


def _settings(job: Job, model: JointModel) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "data": job.files,
        "cosmology": job.fiducial,
        "priors": model.priors,
    }
    for name, measured in job.potentials.items():
        counts = {part: len(rows) for part, rows in measured.parts()}
        if len(counts) > 1:
            settings.setdefault("experiments", {})[name] = counts
    return settings


def _shared_calibrations(job: Job) -> Iterator[str]:
    for name, each in job.spectra.items():
        for kind, owner in each.owners.items():
            if owner != name:
                yield f"{name} shares the {kind} of {owner}."
