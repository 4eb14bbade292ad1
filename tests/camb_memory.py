"""Hundreds of tests run CAMB at the same few settings, so each process remembers its last runs."""

import pickle
from contextlib import contextmanager

import camb
import pytest

#: A run takes up to 100 MB, and far more above this lmax.
_KEPT, _LARGEST_LMAX = 24, 5500


def _remembering(function, whole_runs, time_sources):
    def call(params, **options):
        try:
            key = function.__name__, pickle.dumps(params), repr(options), repr(camb.config)
        except Exception:  # CAMB cannot pickle its tables, such as a primordial spectrum
            return function(params, **options)
        if params.max_l > _LARGEST_LMAX:
            return function(params, **options)
        results = time_sources if options.get("only_time_sources") else whole_runs
        results[key] = results.pop(key) if key in results else function(params, **options)
        if len(results) > _KEPT:
            del results[next(iter(results))]
        return results[key].copy()

    return call


def _forgetting(method, time_sources):
    def call(*arguments, **options):
        time_sources.clear()
        return method(*arguments, **options)

    return call


@contextmanager
def remembered_camb_runs():
    """Inside the block, a repeated run of CAMB gives a copy of its earlier result.

    Time sources alone rely on global variables. So they are kept only until CAMB next computes a
    thermal history, which overwrites those.
    """
    whole_runs, time_sources = {}, {}
    with pytest.MonkeyPatch.context() as patch:
        for name in ("calc_transfers", "calc_background"):
            method = getattr(camb.CAMBdata, name)
            patch.setattr(camb.CAMBdata, name, _forgetting(method, time_sources))
        for name in ("get_results", "get_transfer_functions"):
            patch.setattr(camb, name, _remembering(getattr(camb, name), whole_runs, time_sources))
        yield
