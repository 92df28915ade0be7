"""The vector path: the top hash byte of 64 keys at once, with AVX-512 VBMI or else AVX2.

A key can pass a threshold only if the top byte of its hash does. That byte depends only on the
top bytes of the table entries, and a table of 256 bytes can be read with shuffles.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from bottomk_kernels.core.intrinsics import (
    I8,
    I32,
    I64,
    address,
    intrinsic,
    prefetch_stream,
    trailing_zeros,
)
from bottomk_kernels.core.jit import Words, kernel
from bottomk_kernels.core.target import HAS_VBMI, HAS_VECTOR
from bottomk_kernels.sketching import avx2, avx512
from bottomk_kernels.sketching.tabulation import MULTIPLIER

WIDTH = 64
_PREFETCH_KEYS = 1024
# From here on so many keys pass that packing all beats a branch for each.
_DENSE_TOP = 2
_PATH = avx512 if HAS_VBMI else avx2
# Numba has no vectors, so 32 bytes pass between intrinsics as four words.
_THRESHOLD = types.UniTuple(types.uint64, 4)
_WORDS = ir.VectorType(I64, 4)


@intrinsic
def _threshold(_typing: Any, tables: Any, _top_limit: Any) -> Any:
    """The limit on the top byte, in the form that `_passing` tests fastest."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        words = address(context, builder, tables, args[0], I64(0), MULTIPLIER + 1)
        vector = builder.bitcast(_PATH.threshold(builder, words, args[1]), _WORDS)
        parts = [builder.extract_element(vector, I32(at)) for at in range(4)]
        return context.make_tuple(builder, _THRESHOLD, parts)

    return _THRESHOLD(tables, types.uint8), generate


@intrinsic
def _passing(_typing: Any, tables: Any, keys: Any, _at: Any, _limit: Any) -> Any:
    """Bit i is set where the top hash byte of keys[at + i] is within the threshold."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if not HAS_VECTOR:
            return I64(-1)
        words = address(context, builder, tables, args[0], I64(0), MULTIPLIER + 1)
        first = address(context, builder, keys, args[1], args[2], WIDTH)
        vector = ir.Constant(_WORDS, None)
        for at, part in enumerate(cgutils.unpack_tuple(builder, args[3])):
            vector = builder.insert_element(vector, part, I32(at))
        threshold = builder.bitcast(vector, ir.VectorType(I8, 32))
        return builder.bitcast(_PATH.passing(builder, words, first, threshold), I64)

    return types.uint64(tables, keys, types.int64, _THRESHOLD), generate


@intrinsic
def _append(_typing: Any, keys: Any, _at: Any, _chosen: Any, out: Any, _kept: Any) -> Any:
    """Pack the chosen of keys[at : at + 8] at out[kept], writing 8 words. Returns the new end."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if not HAS_VBMI:
            return args[4]
        first = address(context, builder, keys, args[0], args[1], 8)
        avx512.pack(builder, first, args[2], address(context, builder, out, args[3], args[4], 8))
        return builder.add(args[4], builder.ctpop(builder.zext(args[2], I64)))

    return types.int64(keys, types.int64, types.uint8, out, types.int64), generate


@kernel
def keep_candidates(tables: Words, keys: Words, limit: np.uint64, out: Words) -> int:
    """Copy to `out` every key whose hash may be at most `limit`, and return their number."""
    top_limit = np.uint8(limit >> np.uint64(56))
    threshold = _threshold(tables, top_limit)
    whole = keys.size - keys.size % WIDTH
    kept, coming = 0, np.uint64(0)
    for at in range(-WIDTH, whole, WIDTH):
        # The next keys are already being tested when a branch on these is mispredicted.
        passing = coming
        if at + WIDTH < whole:
            for line in range(0, WIDTH, 8):
                prefetch_stream(keys, at + WIDTH + _PREFETCH_KEYS + line)
            coming = _passing(tables, keys, at + WIDTH, threshold)
        if HAS_VBMI and top_limit >= _DENSE_TOP and at >= 0:
            for line in range(0, WIDTH, 8):
                kept = _append(keys, at + line, np.uint8(passing >> np.uint64(line)), out, kept)
            continue
        while passing:
            out[np.uint64(kept)] = keys[np.uint64(at + trailing_zeros(passing))]
            kept += 1
            passing &= passing - np.uint64(1)
    for at in range(whole, keys.size):
        out[kept] = keys[at]
        kept += 1
    return kept
