"""The 64-bit keys of an Arrow column. They are those that the same values have in records."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.keys.arrow_interface import ArrowChunk, ArrowType
from bottomk.sketch.keys.arrow_texts import (
    NUMBERS,
    OFFSETS,
    is_plain,
    scale_and_bytes,
    texts_of,
    ticks_of,
)
from bottomk.sketch.keys.values import Keyed, of_array, of_texts
from bottomk.sketch.texts import Texts, time_texts
from bottomk_kernels.core.jit import Words

Convert = Callable[[ArrowChunk, Hasher], Keyed]

_UNITS = {"s": "s", "m": "ms", "u": "us", "n": "ns", "D": "D"}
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
                indexes, valid = rows.values(NUMBERS[kind.format]), rows.validity()
                yield entries.take(indexes if valid is None else indexes[valid]).packed()
        elif kind.format in "lL" and not chunk.array.null_count:
            yield np.require(chunk.values(np.uint64), requirements="A")
        else:
            for rows in chunk.slices(_NUMBER_ROWS if kind.format in NUMBERS else _TEXT_ROWS):
                yield convert(rows, hasher).packed()


def _converter(kind: ArrowType) -> Convert | None:
    name, _, details = kind.format.partition(":")
    if not is_plain(kind):
        return None
    if name in ("vu", "vz"):
        return _views
    if name == "n":
        return lambda chunk, hasher: of_texts(Texts.empty(chunk.size), hasher)
    if name in NUMBERS or name == "b":
        return partial(_numbers, name)
    is_spelled = name in (*OFFSETS, "d") or name[:2] in ("td", "tt", "ts")
    return partial(_spelled, kind) if is_spelled or (name == "w" and int(details)) else None


def _numbers(name: str, chunk: ArrowChunk, hasher: Hasher) -> Keyed:
    values = chunk.bits(1) if name == "b" else chunk.values(NUMBERS[name])
    return of_array(values, hasher).where(chunk.validity())


def _spelled(kind: ArrowType, chunk: ArrowChunk, hasher: Hasher) -> Keyed:
    if (texts := texts_of(kind, chunk)) is not None:
        return of_texts(texts, hasher)
    name, _, details = kind.format.partition(":")
    texts = _long_decimals(details, chunk) if name == "d" else _any_times(name, details, chunk)
    return of_texts(texts, hasher).where(chunk.validity())


def _long_decimals(details: str, chunk: ArrowChunk) -> Texts:
    scale, width = scale_and_bytes(details)
    stored = chunk.values(f"V{width}").tolist()
    numbers = (int.from_bytes(each, "little", signed=True) for each in stored)
    return Texts.of_values([Decimal(f"{number}E{-scale}") for number in numbers])


def _any_times(name: str, zone: str, chunk: ArrowChunk) -> Texts:
    times = ticks_of(name, chunk).astype(f"M8[{_UNITS[name[2]]}]")
    if name == "tdm":
        times = times.astype("M8[D]")
    return time_texts(times, bool(zone), has_date=name[1] != "t")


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
