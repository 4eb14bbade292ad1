"""Naming arrays in the description of a cache entry."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np


def fingerprint(arrays: Mapping[str, Any]) -> str:
    """A hash of named arrays, which changes with any of their values."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        values = np.asarray(arrays[name], dtype=float)
        digest.update(f"{name}{values.shape}".encode() + values.tobytes())
    return digest.hexdigest()
