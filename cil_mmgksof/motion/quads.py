"""Four float32 values in one register, for use inside kernels.

A material point's three coordinates and its gain fill one, and so do its three weights along a line
of pixels. Numba would not vectorise loops as short as these. Arrays must be contiguous float32,
indices are flat, and nothing checks bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from cil_mmgksof.scan.simd import address, repeated

_instruction: Any = intrinsic  # Numba calls it without the first argument
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), 4), ir.IntType(32)


class _Quad(types.Type):
    def __init__(self) -> None:
        super().__init__(name="quad")


_QUAD = _Quad()


@register_model(_Quad)
class _Register(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@_instruction
def quad(context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return four numbers as a quad."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = _VECTOR(None)
        for place, value in enumerate(values):
            whole = builder.insert_element(whole, value, _INDEX(place))
        return whole

    return _QUAD(*[types.float32] * 4), generate


@_instruction
def load(context: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index : index + 4]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, array, *values, vector=_VECTOR), align=4)

    return _QUAD(array, types.intp), generate


@_instruction
def store(context: Any, array: Any, index: Any, values: Any) -> Any:
    """Write a quad to ``array.flat[index : index + 4]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = address(context, builder, array, *values[:2], vector=_VECTOR)
        builder.store(values[2], place, align=4)

    return types.void(array, types.intp, _QUAD), generate


@_instruction
def add_to(context: Any, array: Any, index: Any, values: Any) -> Any:
    """Add a quad to ``array.flat[index : index + 4]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = address(context, builder, array, *values[:2], vector=_VECTOR)
        total = builder.fadd(builder.load(place, align=4), values[2], flags=["contract"])
        builder.store(total, place, align=4)

    return types.void(array, types.intp, _QUAD), generate


@_instruction
def lane(context: Any, values: Any, place: Any) -> Any:
    """Return one of a quad's numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(_QUAD, types.int32), generate


@_instruction
def clip(context: Any, values: Any, low: Any, high: Any) -> Any:
    """Return a quad's numbers within those of two others; NaN becomes `low`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        held, low, high = values
        held = builder.select(builder.fcmp_ordered(">", held, low), held, low)
        return builder.select(builder.fcmp_ordered("<", held, high), held, high)

    return _QUAD(_QUAD, _QUAD, _QUAD), generate


@_instruction
def truncate(context: Any, values: Any) -> Any:
    """Return a quad's numbers rounded towards zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(builder.fptosi(values[0], ir.VectorType(_INDEX, 4)), _VECTOR)

    return _QUAD(_QUAD), generate


@_instruction
def totals(context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the sums of four quads as one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def pairs(left: Any, right: Any) -> Any:
            masks = (ir.VectorType(_INDEX, 4)(list(range(first, 8, 2))) for first in (0, 1))
            return builder.fadd(*(builder.shuffle_vector(left, right, mask) for mask in masks))

        return pairs(pairs(*values[:2]), pairs(*values[2:]))

    return _QUAD(*[_QUAD] * 4), generate


def _define(symbol: Any, instruction: str) -> None:
    """Let an operator take two quads, or a number and a quad."""

    @_instruction
    def apply(context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first = values[0] if left == _QUAD else repeated(builder, values[0], _VECTOR)
            return getattr(builder, instruction)(first, values[1], flags=["contract"])

        return _QUAD(left if left == _QUAD else types.float32, _QUAD), generate

    @overload(symbol)
    def _(left: Any, right: Any) -> Any:
        def on_quads(left: Any, right: Any) -> Any:
            return apply(left, right)

        return on_quads if right == _QUAD else None


for _symbol, _name in {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
}.items():
    _define(_symbol, _name)
