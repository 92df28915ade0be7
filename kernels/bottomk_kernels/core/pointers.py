"""Reading memory that a C library owns, and calling its functions, by address."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from bottomk_kernels.core.intrinsics import I8, I32, I64, address, intrinsic, start_fetching


def _reader(kind: Any) -> Any:
    def read(_typing: Any, _address: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return builder.sext(builder.load(builder.inttoptr(args[0], kind.as_pointer())), I64)

        return types.int64(types.int64), generate

    return intrinsic(read)


read_byte, read_int32, read_int64 = _reader(I8), _reader(I32), _reader(I64)


@intrinsic
def fetch_ahead(_typing: Any, _address: Any) -> Any:
    """Start fetching a cache line. An address that is not valid is harmless."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        start_fetching(builder, builder.inttoptr(args[0], I8.as_pointer()), locality=3)
        return context.get_dummy_value()

    return types.none(types.int64), generate


@intrinsic
def address_of(_typing: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ptrtoint(address(context, builder, array, args[0], I64(0), 0), I64)

    return types.int64(array), generate


@intrinsic
def copy_from(_typing: Any, _address: Any, _length: Any, data: Any, _at: Any) -> Any:
    """Copy `length` bytes to data[at]."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        address(context, builder, data, args[2], builder.add(args[3], args[1]), 1)
        target = address(context, builder, data, args[2], args[3], 0)
        source = builder.inttoptr(args[0], I8.as_pointer())
        cgutils.raw_memcpy(builder, target, source, args[1], 1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, data, types.int64), generate


@intrinsic
def call(_typing: Any, _function: Any, result: Any, arguments: Any) -> Any:
    """Call a C function that takes only 64-bit words, and returns the type of `result`."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        is_void = result == types.none
        returned = ir.VoidType() if is_void else context.get_value_type(result)
        kind = ir.FunctionType(returned, [I64] * len(arguments))
        function = builder.inttoptr(args[0], kind.as_pointer())
        value = builder.call(function, cgutils.unpack_tuple(builder, args[2]))
        return context.get_dummy_value() if is_void else value

    return result(types.int64, result, arguments), generate
