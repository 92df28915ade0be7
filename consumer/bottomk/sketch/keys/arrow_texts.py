"""The canonical texts of an Arrow column, with no Python object for any."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bottomk.sketch.keys.arrow_interface import ArrowChunk, ArrowType
from bottomk.sketch.texts import Texts, bytes_of
from bottomk_kernels.core.jit import Ints, frozen
from bottomk_kernels.parsing import column_spelling, spelling

NUMBERS = dict(zip("cCsSiIlLefg", "bBhHiIqQefd", strict=True))
OFFSETS = {"u": np.int32, "z": np.int32, "U": np.int64, "Z": np.int64}
UUID_TYPE = "arrow.uuid"
_PER_SECOND = {"s": 1, "m": 10**3, "u": 10**6, "n": 10**9, "D": 0}
_DAY_MS = 86_400_000


def is_plain(kind: ArrowType) -> bool:
    """Whether the format alone says what a value is."""
    return not kind.dictionary and kind.extension in ("", UUID_TYPE, "arrow.json")


def texts_of(kind: ArrowType, chunk: ArrowChunk) -> Texts | None:
    """A null is the empty text. None for a type, or even one value, that no kernel spells."""
    texts = _spell(kind, chunk) if is_plain(kind) else None
    if texts is None or (valid := chunk.validity()) is None:
        return texts
    return texts._replace(ends=np.where(valid, texts.ends, texts.starts))


def ticks_of(name: str, chunk: ArrowChunk) -> NDArray[Any]:
    return chunk.values(np.int32 if name in ("tdD", "tts", "ttm") else np.int64)


def scale_and_bytes(decimal_details: str) -> tuple[int, int]:
    _, scale, bits, *_ = *map(int, decimal_details.split(",")), 128
    return scale, bits // 8


def _spell(kind: ArrowType, chunk: ArrowChunk) -> Texts | None:
    name, _, details = kind.format.partition(":")
    if name in OFFSETS:
        return chunk.texts(OFFSETS[name])
    if name == "b":
        return Texts.of_values([False, True]).take(chunk.bits(1).astype(np.intp))
    if name in ("f", "g"):
        return _floats(chunk.values(NUMBERS[name]), chunk)
    if name in NUMBERS and name != "e":
        numbers = _usable(chunk.values(NUMBERS[name]), chunk)
        return _written(column_spelling.spell_numbers, chunk.size, numbers, name != "L", 0)
    if name[:2] in ("td", "tt", "ts"):
        return _times(name, bool(details), chunk)
    if name == "d":
        return _decimals(*scale_and_bytes(details), chunk)
    if kind.extension == UUID_TYPE:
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
    return texts and texts._replace(ends=np.where(is_missing, texts.starts, texts.ends))


def _times(name: str, has_zone: bool, chunk: ArrowChunk) -> Texts | None:
    ticks, per_second = _usable(ticks_of(name, chunk), chunk), _PER_SECOND[name[2]]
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
