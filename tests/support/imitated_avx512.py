"""A pytest plugin that takes the AVX-512 path on any CPU.

LLVM spells wide vectors with what the CPU has. That leaves two instructions, which are written
out here from their definitions in Intel's manual.
"""

from types import SimpleNamespace

from llvmlite import ir

from bottomk_kernels.core import target
from bottomk_kernels.core.intrinsics import I8, I32
from bottomk_kernels.sketching import avx512


def _permute(builder, first, indexes, second):
    result = first
    for lane in range(64):
        index = builder.extract_element(indexes, I32(lane))
        low, high = (
            builder.extract_element(each, builder.and_(index, I8(63))) for each in (first, second)
        )
        is_high = builder.icmp_unsigned("!=", builder.and_(index, I8(64)), I8(0))
        result = builder.insert_element(result, builder.select(is_high, high, low), I32(lane))
    return result


def _compress(builder, values, result, chosen):
    kept = I32(0)
    for lane in range(8):
        is_chosen = builder.extract_element(chosen, I32(lane))
        longer = builder.insert_element(result, builder.extract_element(values, I32(lane)), kept)
        result = builder.select(is_chosen, longer, result)
        kept = builder.add(kept, builder.zext(is_chosen, I32))
    return result


_INSTRUCTIONS = {
    "llvm.x86.avx512.vpermi2var.qi.512": _permute,
    "llvm.x86.avx512.mask.compress.v8i64": _compress,
}
_imitated = set()


def _imitation(module, kind, name):
    own_name = f"imitated.{name}"
    if own_name not in module.globals:
        function = ir.Function(module, kind, own_name)
        function.attributes.add("noinline")
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(_INSTRUCTIONS[name](builder, *function.args))
        _imitated.add(name)
    return module.globals[own_name]


def pytest_sessionfinish():
    assert _imitated == set(_INSTRUCTIONS), "the tests did not take this path"


target.HAS_VBMI = target.HAS_VECTOR = True
avx512.cgutils = SimpleNamespace(get_or_insert_function=_imitation)
