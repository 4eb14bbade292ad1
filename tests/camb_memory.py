"""Hundreds of tests run CAMB at the same few settings, so each process remembers its last runs."""

import pickle
from contextlib import contextmanager

import camb
import pytest

#: A run takes up to 100 MB, and far more above this lmax.
_KEPT, _LARGEST_LMAX = 24, 5500


def _remembering(function, results):
    def call(params, **options):
        try:
            key = function.__name__, pickle.dumps(params), repr(options), repr(camb.config)
        except Exception:  # CAMB cannot pickle its tables, such as a primordial spectrum
            return function(params, **options)
        # Time sources alone rely on global variables, which any other run of CAMB overwrites.
        if params.max_l > _LARGEST_LMAX or options.get("only_time_sources"):
            return function(params, **options)
        results[key] = results.pop(key) if key in results else function(params, **options)
        if len(results) > _KEPT:
            del results[next(iter(results))]
        return results[key].copy()

    return call


@contextmanager
def remembered_camb_runs():
    """Inside the block, a repeated run of CAMB gives a copy of its earlier result."""
    results = {}
    with pytest.MonkeyPatch.context() as patch:
        for name in ("get_results", "get_transfer_functions"):
            patch.setattr(camb, name, _remembering(getattr(camb, name), results))
        yield
