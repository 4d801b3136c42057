"""Short multiply-adds as single vector instructions, for use inside kernels.

Numba vectorises long loops only. Written this way, the short ones of the projector take half the
time in 2D and a fraction of it in 3D. Arrays must be contiguous float32, indices are flat, and
nothing checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def multiply_add(width: int) -> Any:
    """Return ``f(out, i, a, j, b, k)``, which does ``out[i:][:width] += a[j:][:width] * factor``.

    The factor is ``b[k:][:width]`` for an array `b`, and `b` itself for a number.
    """
    vector, integer = ir.VectorType(ir.FloatType(), width), ir.IntType(32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def address(n: int) -> Any:
            array = context.make_array(signature.args[n])(context, builder, values[n])
            return builder.bitcast(builder.gep(array.data, [values[n + 1]]), vector.as_pointer())

        if isinstance(signature.args[4], types.Array):
            factor = builder.load(address(4), align=4)
        else:
            lead = builder.insert_element(vector(None), values[4], integer(0))
            factor = builder.shuffle_vector(lead, lead, ir.VectorType(integer, width)(None))
        product = builder.fmul(builder.load(address(2), align=4), factor, flags=["contract"])
        total = builder.fadd(builder.load(address(0), align=4), product, flags=["contract"])
        builder.store(total, address(0), align=4)

    @intrinsic
    def typed(context: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any) -> Any:
        factor = b if isinstance(b, types.Array) else types.float32
        return types.void(out, types.intp, a, types.intp, factor, types.intp), generate

    return typed
