"""The 64-bit keys of an Arrow column. They are those that the same values have in records."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

import numpy as np

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.keys.arrow_interface import ArrowChunk, ArrowType
from bottomk.sketch.keys.values import Keyed, of_array, of_texts, of_values, time_texts
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Words

Convert = Callable[[ArrowChunk, Hasher], Keyed]

_NUMBERS = dict(zip("cCsSiIlLefg", "bBhHiIqQefd", strict=True))
_OFFSETS = {"u": np.int32, "z": np.int32, "U": np.int64, "Z": np.int64}
_UNITS = {"s": "s", "m": "ms", "u": "us", "n": "ns", "D": "D"}
_UUID = "arrow.uuid"
_VIEW = np.dtype([(name, np.int32) for name in ("length", "prefix", "buffer", "offset")])
_INLINE_BYTES = 12
_NUMBER_ROWS, _TEXT_ROWS = 1 << 19, 1 << 15


def can_read(kind: ArrowType) -> bool:
    return _converter(kind.dictionary or kind) is not None


def arrow_batches(kind: ArrowType, chunks: Iterator[ArrowChunk], hasher: Hasher) -> Iterator[Words]:
    convert = _converter(kind.dictionary or kind)
    assert convert
    for chunk in chunks:
        if not chunk.size or kind.format == "n" or (kind.dictionary and not chunk.dictionary.size):
            continue
        if kind.dictionary:
            entries = convert(chunk.dictionary, hasher)
            for rows in chunk.slices(_NUMBER_ROWS):
                indexes, valid = rows.values(_NUMBERS[kind.format]), rows.validity()
                yield entries.take(indexes if valid is None else indexes[valid]).packed()
        elif kind.format in "lL" and not chunk.array.null_count:
            yield np.require(chunk.values(np.uint64), requirements="A")
        else:
            for rows in chunk.slices(_NUMBER_ROWS if kind.format in _NUMBERS else _TEXT_ROWS):
                yield convert(rows, hasher).packed()


def _converter(kind: ArrowType) -> Convert | None:
    name, _, details = kind.format.partition(":")
    if kind.dictionary or kind.extension not in ("", _UUID, "arrow.json"):
        return None
    if name in _OFFSETS:
        return lambda chunk, hasher: of_texts(chunk.texts(_OFFSETS[name]), hasher)
    if name in ("vu", "vz"):
        return _views
    if name == "n":
        return lambda chunk, hasher: of_texts(Texts.empty(chunk.size), hasher)
    convert: Convert
    if name in _NUMBERS:
        convert = partial(_numbers, _NUMBERS[name])
    elif name == "b":
        convert = _booleans
    elif name[:2] in ("td", "tt", "ts"):
        convert = partial(_times, name, bool(details))
    elif name == "d":
        _, scale, bits, *_ = *map(int, details.split(",")), 128
        convert = partial(_objects, bits // 8, partial(_decimal, scale))
    elif kind.extension == _UUID:
        convert = partial(_objects, 16, lambda stored: UUID(bytes=stored))
    elif name == "w" and int(details):
        convert = partial(_fixed_size, int(details))
    else:
        return None
    return lambda chunk, hasher: convert(chunk, hasher).where(chunk.validity())


def _numbers(dtype: str, chunk: ArrowChunk, hasher: Hasher) -> Keyed:
    return of_array(chunk.values(dtype), hasher)


def _booleans(chunk: ArrowChunk, hasher: Hasher) -> Keyed:
    return of_array(chunk.bits(1), hasher)


def _fixed_size(width: int, chunk: ArrowChunk, hasher: Hasher) -> Keyed:
    return of_texts(Texts.of_rows(chunk.values(f"V{width}")), hasher)


def _objects(width: int, make: Callable[[bytes], Any], chunk: ArrowChunk, hasher: Hasher) -> Keyed:
    return of_values(list(map(make, chunk.values(f"V{width}").tolist())), hasher)


def _decimal(scale: int, stored: bytes) -> Decimal:
    return Decimal(f"{int.from_bytes(stored, 'little', signed=True)}E{-scale}")


def _times(name: str, has_zone: bool, chunk: ArrowChunk, hasher: Hasher) -> Keyed:
    ticks = chunk.values(np.int32 if name in ("tdD", "tts", "ttm") else np.int64)
    times = ticks.astype(f"M8[{_UNITS[name[2]]}]")
    if name == "tdm":
        times = times.astype("M8[D]")
    return of_texts(time_texts(times, has_zone, has_date=name[1] != "t"), hasher)


def _views(chunk: ArrowChunk, hasher: Hasher) -> Keyed:
    """A short text lies in its view, and a longer one in any of several buffers."""
    views, valid = chunk.values(_VIEW), chunk.validity()
    lengths = views["length"].astype(np.int64)
    if valid is not None:
        lengths *= valid
    is_inline = lengths <= _INLINE_BYTES
    # The views themselves count as buffer -1.
    homes = np.where(is_inline, -1, views["buffer"])
    starts = np.where(is_inline, np.arange(4, views.nbytes, _VIEW.itemsize), views["offset"])
    last = chunk.array.n_buffers - 1
    sizes = chunk.buffer(last, np.int64, last - 2)

    def keys_in(home: int, rows: Any) -> Words:
        data = views.view(np.uint8) if home < 0 else chunk.buffer(2 + home, "B", int(sizes[home]))
        return Texts(data, starts[rows], starts[rows] + lengths[rows]).keys(hasher)

    if homes.min() == homes.max():
        return Keyed(keys_in(int(homes[0]), slice(None)), lengths > 0)
    # numpy sorts 16-bit numbers in linear time.
    order = np.argsort(homes.astype(np.int16) if last < 2**15 else homes, kind="stable")
    keys = np.empty(chunk.size, np.uint64)
    for rows in np.split(order, np.flatnonzero(np.diff(homes[order])) + 1):
        keys[rows] = keys_in(int(homes[rows[0]]), rows)
    return Keyed(keys, lengths > 0)
