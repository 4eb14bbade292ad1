"""The linearised likelihood against the model that it comes from, and the table of its result."""

import io

import numpy as np
import pytest

from cobaya_delens.base.spectra import SpectrumSet
from cobaya_delens.joint.job import read_job
from cobaya_delens.joint.model import JointModel, applied
from cobaya_delens.joint.storage import combined_table_bytes


def test_chi2_at_the_best_fit_is_the_fits_own_with_its_priors(combined):
    total = sum(chi2 for chi2, _ in combined.fit.values())
    assert combined.fit["priors"][0] > 0.1
    assert combined.likelihood.chi2(combined.likelihood.reference) == pytest.approx(total, abs=1e-3)


def test_the_response_gives_the_prediction_at_any_potential_and_calibration(mocks):
    entry = {"file": mocks.bands(30, 429, 50, 30, None), "calibration": 0.01}
    model = JointModel(read_job({"spectra": {"a": entry}, "nodes": [100]}), mocks.pp[:1201])
    unlensed = SpectrumSet.of(mocks.unlensed).resized(1200)
    theta = np.array([0.3, 0.1])
    found = applied(model.response(theta, 1200), unlensed, len(model.values))
    assert found == pytest.approx(model.predict(theta, unlensed), rel=1e-5)


def test_the_table_has_the_columns_that_it_names(combined):
    text = combined_table_bytes(combined).decode()
    assert text.count("\n# ell lmin lmax delensed delensed_error\n") == 3
    bands = combined.bands
    expected = np.column_stack([bands.ell, combined.edges, bands.values, bands.errors])
    np.testing.assert_allclose(np.loadtxt(io.StringIO(text)), expected, rtol=1e-8)
