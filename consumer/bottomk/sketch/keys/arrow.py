"""What the values of an Arrow column are as keys, for `Sketch.update` and for Parquet alike.

`texts_of` gives their canonical texts. `key_batches_of` gives the 64-bit keys of those texts, and
takes a short cut for numbers.
"""

from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.keys.arrow_interface import ArrowChunk, ArrowType
from bottomk.sketch.keys.values import BATCH_ROWS, Batch, Keyed, in_place, of_array, of_texts
from bottomk.sketch.texts import Texts, bytes_of, time_texts
from bottomk_kernels.core.jit import Flags, Ints, Words, frozen
from bottomk_kernels.parsing import column_spelling, spelling
from bottomk_kernels.sketching import text

# A duration is the count of its unit, and a bool8 the byte that holds it.
_NUMBERS = dict(zip("cCsSiIlLefg", "bBhHiIqQefd", strict=True)) | {
    f"tD{unit}": "q" for unit in "smun"
}
_OFFSETS = {"u": np.int32, "z": np.int32, "U": np.int64, "Z": np.int64}
_LISTS = {"+l": np.int32, "+L": np.int64, "+vl": np.int32, "+vL": np.int64, "+w": np.int64}
_UUID, BOOL8 = "arrow.uuid", "arrow.bool8"
_EXTENSIONS = ("", _UUID, BOOL8, "arrow.json")
_UNITS = {"s": "s", "m": "ms", "u": "us", "n": "ns", "D": "D"}
_PER_SECOND = {"s": 1, "m": 10**3, "u": 10**6, "n": 10**9, "D": 0}
_DAY_MS = 86_400_000
_VIEWS = ("vu", "vz")
# Each of these is first spelled into a buffer.
_SPELLED_ROWS = 1 << 15


def holds_keys(kind: ArrowType, in_list: bool = False) -> bool:
    """Whether it is a scalar or a list of scalars, in any encoding."""
    name, _, details = kind.format.partition(":")
    if kind.extension not in _EXTENSIONS:
        return False
    if kind.dictionary or name == "+r":
        return holds_keys(kind.dictionary or kind.children[1], in_list)
    if name in _LISTS:
        return not in_list and holds_keys(kind.children[0], in_list=True)
    is_fixed = name[:2] in ("td", "tt", "ts") or (name == "w" and int(details) > 0)
    return is_fixed or name in (*_NUMBERS, *_OFFSETS, *_VIEWS, "n", "b", "d")


def texts_of(chunk: ArrowChunk) -> Texts | None:
    """A null is the empty text. None for a type, or even one value, that no kernel spells."""
    texts = None
    if chunk.kind.dictionary:
        if chunk.dictionary.size and (entries := texts_of(chunk.dictionary)):
            texts = entries.take(_usable(chunk.values(_NUMBERS[chunk.kind.format]), chunk))
    elif chunk.kind.extension in _EXTENSIONS:
        texts = _spell(chunk)
    if texts is None or (valid := chunk.validity()) is None:
        return texts
    return texts.emptied(~valid)


def key_batches_of(
    chunk: ArrowChunk, hasher: Hasher, run: int | None, wanted: Flags | None = None
) -> Iterator[Batch]:
    """The keys in the wanted slots, or in all. One that several slots refer to may come once."""
    name = chunk.kind.format.partition(":")[0]
    if not chunk.size or name == "n":
        return
    if chunk.kind.dictionary or name == "+r" or name in _LISTS:
        values, used = _referred_to(chunk, name, wanted)
        yield from key_batches_of(values, hasher, run, used)
    elif name in ("l", "L") and wanted is None and not chunk.array.null_count:
        yield from in_place(np.require(chunk.values(np.uint64), requirements="A"), run)
    else:
        step = BATCH_ROWS if name in (*_NUMBERS, *_OFFSETS, *_VIEWS) else _SPELLED_ROWS
        for start in range(0, chunk.size, step):
            own = None if wanted is None else wanted[start : start + step]
            yield partial(_keys, chunk.part(start, start + step), name, hasher, own)


def _keys(chunk: ArrowChunk, name: str, hasher: Hasher, wanted: Flags | None) -> Words:
    return _keyed(chunk, name, hasher).where(wanted).packed()


def _referred_to(
    chunk: ArrowChunk, name: str, wanted: Flags | None
) -> tuple[ArrowChunk, Flags | None]:
    """The values behind a dictionary's indexes, runs or lists, and which the wanted slots use."""
    if name == "+r":
        ends = (runs := chunk.child(0)).values(_NUMBERS[runs.kind.format])
        if wanted is None:
            first, last = ends.searchsorted([chunk.start, chunk.end - 1], "right").tolist()
            return chunk.child(1).part(first, last + 1), None
        slots = chunk.start + np.flatnonzero(wanted)
        return _flagged(chunk.child(1), ends.searchsorted(slots, "right"))
    if (valid := chunk.validity()) is not None:
        wanted = valid if wanted is None else valid & wanted
    rows = slice(None) if wanted is None else wanted
    if chunk.kind.dictionary:
        return _flagged(chunk.dictionary, chunk.values(_NUMBERS[name])[rows])
    if name == "+w":
        bounds = np.arange(chunk.start, chunk.end + 1) * int(chunk.kind.format[3:])
        starts, ends = bounds[:-1], bounds[1:]
    elif name in ("+l", "+L"):
        bounds = chunk.buffer(1, _LISTS[name], chunk.end + 1)[chunk.start :]
        starts, ends = bounds[:-1], bounds[1:]
    else:
        starts = chunk.values(_LISTS[name])
        ends = starts + chunk.values(_LISTS[name], 2)
    starts, ends = starts[rows], ends[rows]
    first, last = (int(starts.min()), int(ends.max())) if starts.size else (0, 0)
    items = chunk.child(0).part(first, last)
    if np.array_equal(starts[1:], ends[:-1]):
        return items, None
    opened, closed = (
        np.bincount(each - first, minlength=items.size + 1) for each in (starts, ends)
    )
    return items, np.cumsum(opened - closed)[:-1] > 0


def _flagged(values: ArrowChunk, places: NDArray[Any]) -> tuple[ArrowChunk, Flags]:
    flags = np.zeros(values.size, np.bool_)
    flags[places] = True
    return values, flags


def _keyed(chunk: ArrowChunk, name: str, hasher: Hasher) -> Keyed:
    if name in _OFFSETS:
        return _adjacent(chunk, _OFFSETS[name], hasher).where(chunk.validity())
    if name in _VIEWS:
        return _views(chunk, hasher).where(chunk.validity())
    if name in _NUMBERS or name == "b":
        values = chunk.bits(1) if name == "b" else chunk.values(_NUMBERS[name])
        return of_array(values, hasher).where(chunk.validity())
    if (texts := texts_of(chunk)) is not None:
        return of_texts(texts, hasher)
    details = chunk.kind.format.partition(":")[2]
    texts = _long_decimals(details, chunk) if name == "d" else _any_times(name, details, chunk)
    return of_texts(texts, hasher).where(chunk.validity())


def _long_decimals(details: str, chunk: ArrowChunk) -> Texts:
    scale, width = _scale_and_bytes(details)
    stored = chunk.values(f"V{width}").tolist()
    numbers = (int.from_bytes(each, "little", signed=True) for each in stored)
    return Texts.of_values([Decimal(f"{number}E{-scale}") for number in numbers])


def _any_times(name: str, zone: str, chunk: ArrowChunk) -> Texts:
    times = _ticks_of(name, chunk).astype(f"M8[{_UNITS[name[2]]}]")
    if name == "tdm":
        times = times.astype("M8[D]")
    return time_texts(times, bool(zone), has_date=name[1] != "t")


def _adjacent(chunk: ArrowChunk, offset_type: Any, hasher: Hasher) -> Keyed:
    (data, bounds), keys = chunk.bounded(offset_type), np.empty(chunk.size, np.uint64)
    empty = text.text_keys(hasher.tables, data, bounds[:-1], bounds[1:], keys)
    return Keyed(keys, bounds[1:] > bounds[:-1] if empty else None)


def _views(chunk: ArrowChunk, hasher: Hasher) -> Keyed:
    """A short text lies in its view, and a longer one in any of several buffers."""
    views, keys = chunk.values("V16").view(np.uint32), np.empty(chunk.size, np.uint64)
    addresses = chunk.addresses()[2:-1]
    homes = np.empty(2 + 2 * addresses.size, np.int64)
    homes[:2], homes[2::2] = (views.ctypes.data, views.nbytes), addresses
    homes[3::2] = chunk.buffer(2 + addresses.size, np.int64, addresses.size)
    empty = text.viewed_keys(hasher.tables, views, homes, keys)
    return Keyed(keys, views[::4] > 0 if empty else None)


def _ticks_of(name: str, chunk: ArrowChunk) -> NDArray[Any]:
    return chunk.values(np.int32 if name in ("tdD", "tts", "ttm") else np.int64)


def _scale_and_bytes(decimal_details: str) -> tuple[int, int]:
    _, scale, bits, *_ = *map(int, decimal_details.split(",")), 128
    return scale, bits // 8


def _spell(chunk: ArrowChunk) -> Texts | None:
    name, _, details = chunk.kind.format.partition(":")
    if name in _OFFSETS:
        return chunk.texts(_OFFSETS[name])
    if name == "b":
        return Texts.of_values([False, True]).take(chunk.bits(1).astype(np.intp))
    if name in ("f", "g"):
        return _floats(chunk.values(_NUMBERS[name]), chunk)
    if name in _NUMBERS and name != "e":
        numbers = _usable(chunk.values(_NUMBERS[name]), chunk)
        return _written(column_spelling.spell_numbers, chunk.size, numbers, name != "L", 0)
    if name[:2] in ("td", "tt", "ts"):
        return _times(name, bool(details), chunk)
    if name == "d":
        return _decimals(*_scale_and_bytes(details), chunk)
    if chunk.kind.extension == _UUID:
        return _written(column_spelling.spell_uuids, chunk.size, bytes_of(chunk.values("V16")))
    if name == "w" and int(details):
        return Texts.of_rows(chunk.values(f"V{details}"))
    return None


def _written(kernel: Callable[..., bool], size: int, *arguments: object) -> Texts | None:
    out, bounds = np.empty(size * spelling.MAX_LENGTH, np.uint8), np.zeros(size + 1, np.int64)
    if not kernel(*arguments, out, bounds):
        return None
    return Texts(frozen(out[: bounds[-1]]), bounds[:-1].copy(), bounds[1:])


def _usable(numbers: NDArray[Any], chunk: ArrowChunk) -> Ints:
    """The slot of a null may hold anything."""
    usable = numbers.astype(np.int64)
    if (valid := chunk.validity()) is not None:
        usable[~valid] = 0
    return usable


def _floats(values: NDArray[Any], chunk: ArrowChunk) -> Texts | None:
    is_missing = np.isnan(values)
    bits = _usable(values.view(f"u{values.itemsize}"), chunk)
    bits[is_missing] = 0
    texts = _written(column_spelling.spell_floats, bits.size, bits, values.itemsize == 4)
    return texts and texts.emptied(is_missing)


def _times(name: str, has_zone: bool, chunk: ArrowChunk) -> Texts | None:
    ticks, per_second = _usable(_ticks_of(name, chunk), chunk), _PER_SECOND[name[2]]
    if name == "tdm":
        ticks //= _DAY_MS
    instant = spelling.INSTANT if has_zone else spelling.LOCAL_INSTANT
    how = {"td": spelling.DAY, "tt": spelling.TIME_OF_DAY, "ts": instant}[name[:2]]
    return _written(column_spelling.spell_times, ticks.size, ticks, how, per_second)


def _decimals(scale: int, width: int, chunk: ArrowChunk) -> Texts | None:
    words = chunk.values(f"V{width}").view(f"i{min(width, 8)}").reshape(-1, max(width // 8, 1))
    low, *higher = (_usable(each, chunk) for each in words.T)
    if not 0 <= scale <= spelling.MAX_SCALE or any((each != low >> 63).any() for each in higher):
        return None
    return _written(column_spelling.spell_numbers, low.size, low, True, scale)
