"""Cobaya's format for a matrix over parameters."""

import io

import numpy as np

from ..base.types import Array


def covmat_bytes(names: list[str], matrix: Array) -> bytes:
    """A .covmat: the names in a comment, and then the rows."""
    text = io.StringIO()
    np.savetxt(text, matrix, header=" ".join(names))
    return text.getvalue().encode()
