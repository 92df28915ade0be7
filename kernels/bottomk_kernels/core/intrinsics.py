"""Machine operations that numba has no spelling for. Each works on every CPU."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

I8, I32, I64, I128 = (ir.IntType(bits) for bits in (8, 32, 64, 128))


def intrinsic(definition: Any) -> Any:
    return _intrinsic(definition)


def address(context: Any, builder: Any, kind: Any, array: Any, index: Any, span: int) -> Any:
    """The address of array[index], from which `span` elements will be read."""
    view = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck and span:
        for edge in (index, builder.add(index, I64(span - 1))):
            cgutils.do_boundscheck(context, builder, edge, view.nitems)
    return builder.gep(view.data, [index])


def load(builder: Any, pointer: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1)


def splat(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, None), value, I32(0))
    return lanes(builder, first, first, [0] * vector.count)


def lanes(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    picked = list(picks)
    mask = ir.Constant(ir.VectorType(I32, len(picked)), picked)
    return builder.shuffle_vector(first, second, mask)


def by_high_bit(builder: Any, characters: Any, if_clear: Any, if_set: Any) -> Any:
    is_set = builder.icmp_signed("<", characters, ir.Constant(characters.type, None))
    return builder.select(is_set, if_set, if_clear)


def lane_bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), I64)


@intrinsic
def byte_at(_typing: Any, data: Any, _at: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.zext(builder.load(address(context, builder, data, args[0], args[1], 1)), I64)

    return types.int64(data, types.int64), generate


@intrinsic
def clear(_typing: Any, words: Any, _start: Any, _size: Any) -> Any:
    """Zero so many words from words[start]. An assignment to a slice is slow to compile."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        with builder.if_then(builder.icmp_signed(">", args[2], I64(0))):
            last = builder.sub(builder.add(args[1], args[2]), I64(1))
            address(context, builder, words, args[0], last, 1)
            first = address(context, builder, words, args[0], args[1], 1)
            cgutils.memset(builder, first, builder.mul(args[2], I64(8)), 0)
        return context.get_dummy_value()

    return types.none(words, types.int64, types.int64), generate


@intrinsic
def load_word(_typing: Any, data: Any, _at: Any) -> Any:
    """The little-endian word at data[at : at + 8]."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return load(builder, address(context, builder, data, args[0], args[1], 8), I64)

    return types.uint64(data, types.int64), generate


@intrinsic
def copy_bytes(_typing: Any, source: Any, _start: Any, _end: Any, target: Any, _at: Any) -> Any:
    """Copy source[start:end] to target[at]. A compiled loop is slow to begin on a short text."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        length = builder.sub(args[2], args[1])

        def checked(kind: Any, array: Any, first: Any) -> Any:
            last = builder.add(first, builder.sub(length, I64(1)))
            address(context, builder, kind, array, last, 1)
            return address(context, builder, kind, array, first, 1)

        with builder.if_then(builder.icmp_signed(">", length, I64(0))):
            places = checked(target, args[3], args[4]), checked(source, args[0], args[1])
            cgutils.raw_memcpy(builder, *places, length, 1)
        return context.get_dummy_value()

    return types.none(source, types.int64, types.int64, target, types.int64), generate


def start_fetching(builder: Any, pointer: Any, locality: int) -> None:
    kind = ir.FunctionType(ir.VoidType(), [I8.as_pointer(), I32, I32, I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    start = builder.bitcast(pointer, I8.as_pointer())
    builder.call(function, [start, I32(0), I32(locality), I32(1)])


def _prefetcher(locality: int) -> Any:
    def fetch_element(_typing: Any, array: Any, _index: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            start_fetching(builder, address(context, builder, array, args[0], args[1], 0), locality)
            return context.get_dummy_value()

        return types.none(array, types.int64), generate

    return intrinsic(fetch_element)


# Start fetching array[index]; an index past the end is harmless. A stream is fetched only into
# the second-level cache, which can have more lines under way.
prefetch, prefetch_stream = _prefetcher(locality=3), _prefetcher(locality=2)


@intrinsic
def multiply_wide(_typing: Any, _a: Any, _b: Any) -> Any:
    """The high and the low word of a * b."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.mul(builder.zext(args[0], I128), builder.zext(args[1], I128))
        halves = [builder.trunc(builder.lshr(product, I128(64)), I64), builder.trunc(product, I64)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(types.uint64, types.uint64), generate


@intrinsic
def trailing_zeros(_typing: Any, _word: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@intrinsic
def bit_length(_typing: Any, _word: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.sub(I64(64), builder.ctlz(args[0], ir.IntType(1)(0)))

    return types.int64(types.uint64), generate


@intrinsic
def among(_typing: Any, words: Any, _at: Any, count: Any, _word: Any) -> Any:
    """Bit i is set where words[at + i] is `word`, for i under the constant `count`."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector = ir.VectorType(I64, count.literal_value)
        first = address(context, builder, words, args[0], args[1], vector.count)
        wanted = splat(builder, args[3], vector)
        return lane_bits(builder, builder.icmp_unsigned("==", load(builder, first, vector), wanted))

    return types.uint64(words, types.int64, count, types.uint64), generate


def _byte_search(width: int, is_stop: Any) -> Any:
    """Makes a function of (data, at) whose bit i is set where data[at + i] is a stop."""
    vector = ir.VectorType(I8, width)

    def stops(_typing: Any, data: Any, _at: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            text = load(builder, address(context, builder, data, args[0], args[1], width), vector)
            found = [
                builder.icmp_signed(operator, text, ir.Constant(vector, [byte] * width))
                for operator, byte in is_stop
            ]
            return lane_bits(builder, reduce(builder.or_, found))

        return types.uint64(data, types.int64), generate

    return intrinsic(stops)


# Bytes are compared as signed, so those that are not ASCII are below the space.
string_stops = _byte_search(32, [("<", ord(" ")), ("==", ord('"')), ("==", ord("\\"))])
not_ascii = _byte_search(32, [("<", 0)])
digit_stops = _byte_search(16, [("<", ord("0")), (">", ord("9"))])
structure = _byte_search(64, [("==", byte) for byte in b",[]{}"])
brackets = _byte_search(64, [("==", byte) for byte in b"[]"])
backslashes = _byte_search(64, [("==", ord("\\"))])
line_feeds, quotes, commas, spaces = (_byte_search(64, [("==", byte)]) for byte in b'\n", ')
not_plain = _byte_search(64, [("<", ord(" ")), ("==", ord("\\"))])


@intrinsic
def differences(_typing: Any, data: Any, _at: Any, _other: Any) -> Any:
    """Bit i is set where data[at + i], of 32, is not data[other + i]."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        texts = (
            load(builder, address(context, builder, data, args[0], at, 32), ir.VectorType(I8, 32))
            for at in args[1:]
        )
        return lane_bits(builder, builder.icmp_unsigned("!=", *texts))

    return types.uint64(data, types.int64, types.int64), generate
