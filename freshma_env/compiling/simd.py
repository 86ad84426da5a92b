"""Vector instructions that numba does not find by itself. LLVM lowers them for any processor."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from freshma_env.compiling.caching import INTERPRETED

BLOCK = 32
LANES = 32


def _address(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).data


def _broadcast(builder: Any, vector: Any, value: Any) -> Any:
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


@intrinsic
def copy_block(typing: Any, target: Any, target_offset: Any, source: Any, source_offset: Any) -> Any:
    """Copy BLOCK bytes between two byte arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to = builder.gep(_address(context, builder, target, arguments[0]), [arguments[1]])
        origin = builder.gep(_address(context, builder, source, arguments[2]), [arguments[3]])
        block = ir.VectorType(ir.IntType(8), BLOCK).as_pointer()
        builder.store(builder.load(builder.bitcast(origin, block), align=1), builder.bitcast(to, block), align=1)

    return types.void(target, target_offset, source, source_offset), generate


@intrinsic(prefer_literal=True)
def count_below(typing: Any, values: Any, limit: Any, count: Any) -> Any:
    """How many of the first `count` uint16 values are below `limit`. It reads eight values, whatever `count` is."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(16), 8)
        pointer = builder.bitcast(_address(context, builder, values, arguments[0]), vector.as_pointer())
        limits = _broadcast(builder, vector, arguments[1])
        below = builder.icmp_unsigned("<", builder.load(pointer, align=2), limits)
        counted = builder.and_(below, below.type([lane < count.literal_value for lane in range(8)]))
        return builder.ctpop(builder.zext(builder.bitcast(counted, ir.IntType(8)), ir.IntType(64)))

    return types.uint64(values, types.uint16, count), generate


@intrinsic
def _add_scaled(typing: Any, target: Any, offset: Any, factor: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        to = builder.gep(_address(context, builder, target, arguments[0]), [arguments[1]])
        to, origin = (
            builder.bitcast(address, vector.as_pointer())
            for address in (to, _address(context, builder, source, arguments[3]))
        )
        scaled = builder.fmul(_broadcast(builder, vector, arguments[2]), builder.load(origin, align=8))
        builder.store(builder.fadd(builder.load(to, align=8), scaled), to, align=8)

    return types.void(target, offset, types.float64, source), generate


def _add_scaled_in_python(target: Any, offset: Any, factor: float, source: Any) -> None:
    target.flat[offset : offset + LANES] += factor * source


add_scaled = _add_scaled_in_python if INTERPRETED else _add_scaled
"""Add `factor` times the LANES doubles of `source` to those from `target.flat[offset]` on."""
