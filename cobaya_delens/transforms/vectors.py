"""Vectors of `WIDTH` doubles for compiled loops, with ``+``, ``-`` and ``*``.

Each position in a vector is a *lane*, and holds a separate series. These vectors stay in registers
through a loop, as those of LLVM's own vectorisation do not. `load`, `store`, `repeated`, `total`
and `prefetch` work only in compiled code.

Each of those is one of numba's *intrinsics*. It is called while a loop is being compiled, with the
types of its arguments. It returns its signature, and a function that writes LLVM's instructions.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, overload, register_model

from ..base.types import Array
from .jit import compiled, inlined, intrinsic

#: The number of lanes.
WIDTH = 8
#: The degree of the polynomials of `horner`. It is fixed so that its loop is unrolled.
DEGREE = 5

#: LLVM's types for a vector, and for the number of a lane.
_IR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    """numba's name for the vector."""


_VECTOR = _Vector("cobaya_delens.vector")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IR))


@compiled
def aligned(count: int, is_zero: bool) -> Array:
    """An array [``count``, lane], placed so that no vector straddles two lines of the cache."""
    size = (count + 1) * WIDTH  # one spare vector leaves room to move the start
    memory = np.zeros(size) if is_zero else np.empty(size)
    address = np.int64(memory.ctypes.data)
    skipped = -address // memory.itemsize % WIDTH
    return memory[skipped : skipped + count * WIDTH].reshape(count, WIDTH)


def empty_vectors(*shape: int) -> Array:
    """An `aligned` array [*shape, lane]."""
    return aligned(math.prod(shape), False).reshape(*shape, WIDTH)


def zero_vectors(*shape: int) -> Array:
    """`empty_vectors`, filled with zeros."""
    return aligned(math.prod(shape), True).reshape(*shape, WIDTH)


def in_lanes(terms: Array) -> Array:
    """[term, …] as [group, …, lane], filled up with zeros."""
    lanes = zero_vectors(math.ceil(len(terms) / WIDTH), *terms.shape[1:])
    term_last = terms.transpose(*range(1, terms.ndim), 0)
    for group, first in zip(lanes, range(0, len(terms), WIDTH), strict=True):
        group[..., : len(terms) - first] = term_last[..., first : first + WIDTH]
    return lanes


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    """A pointer to vector number ``row`` of an array whose numba type is ``kind``."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _IR.as_pointer()), [row])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Vector number ``row`` of a contiguous array, whatever its shape."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _VECTOR(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, row: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        *place, stored = values
        builder.store(stored, _address(context, builder, array, *place), align=8)

    return types.void(array, types.intp, vector), build


@intrinsic
def repeated(_: Any, number: Any) -> Any:
    """A vector with ``number`` in every lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_IR(None), *values, _INDEX(0))
        all_from_lane_0 = ir.VectorType(_INDEX, WIDTH)([0] * WIDTH)
        return builder.shuffle_vector(first, first, all_from_lane_0)

    return _VECTOR(types.float64), build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_IR.element, [_IR.element, _IR])
        add = builder.module.declare_intrinsic(f"llvm.vector.reduce.fadd.v{WIDTH}f64", fnty=kind)
        return builder.call(add, [_IR.element(0), *values], fastmath=["reassoc", "nsz"])

    return types.float64(vector), build


@intrinsic
def prefetch(_: Any, array: Any, row: Any) -> Any:
    """Start to bring vector number ``row`` into the cache. It may lie outside the array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, *values)
        at = builder.bitcast(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [at.type, _INDEX, _INDEX, _INDEX])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [at.type], fnty=kind)
        builder.call(fetch, [at, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, and to keep

    return types.void(array, types.intp), build


def _define(operation: Any, instruction: str) -> None:
    """Make one of Python's operators act lane by lane, as LLVM's ``instruction`` does."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=["contract"])

        return _VECTOR(left, right), build

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        if left == right == _VECTOR:
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@inlined
def horner(coefficients: Array, index: int, x: float) -> Array:
    """Polynomial number ``index`` of an array [..., `DEGREE` + 1, lane], by Horner's rule."""
    constant_term = index * (DEGREE + 1)
    value = load(coefficients, constant_term + DEGREE)
    for k in range(DEGREE - 1, -1, -1):
        value = value * repeated(x) + load(coefficients, constant_term + k)
    return value


@compiled
def add_lane_products(left: Array, right: Array, sums: Array) -> None:
    """sums[row] += Σ_lane left[row, lane] right[row, lane]."""
    for row in range(len(sums)):
        sums[row] += total(load(left, row) * load(right, row))
