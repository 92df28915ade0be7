"""The functions of the language, on columns. `--normalize` and `--null-value` use them too.

A function of one text is applied to each item of an array. Stored sketches hold the results, so
their spellings cannot change.
"""

import ipaddress
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bottomk.records.batch import MAX_RECORD_BYTES, Column
from bottomk.records.fields.patterns import regex
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.numbering import Numbering
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Flags, Ints, frozen
from bottomk_kernels.sketching import spans

Result = TypeVar("Result")

_OCTET = rb"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_IPV4 = re.compile(rb"%s(?:\.%s){3}" % (_OCTET, _OCTET))
_MAX_ADDRESS_BYTES = 100


def each_distinct(
    texts: Texts, function: Callable[[bytes], Result], hasher: Hasher
) -> tuple[list[Result], Ints]:
    """The function's result for each distinct text, and which of these each row has."""
    distinct = Numbering(hasher)
    numbers = distinct.add(texts)
    return list(map(function, distinct.texts(np.arange(distinct.size)).tolist())), numbers


def rewritten(column: Column, rewrite: Callable[[bytes], bytes], hasher: Hasher) -> Column:
    def of_texts(texts: Texts) -> Texts:
        results, numbers = each_distinct(texts, lambda text: text and rewrite(text), hasher)
        return Texts.pack(results).take(numbers)

    arrays = column.arrays and column.arrays._replace(items=of_texts(column.arrays.item_texts))
    return Column(of_texts(column.texts), arrays, column.unusable)


def without_nulls(column: Column, null_values: Sequence[bytes], hasher: Hasher) -> Column:
    def emptied(texts: Texts, rows: Flags) -> Texts:
        return texts._replace(ends=np.where(rows, texts.starts, texts.ends))

    texts, arrays, times = column.texts, column.arrays, column.times
    for null_value in filter(None, null_values):
        is_null = texts.equal_to(null_value)
        texts, times = emptied(texts, is_null), times and emptied(times, is_null)
        if arrays and isinstance(arrays.items, Texts):
            arrays = arrays._replace(items=emptied(arrays.items, arrays.items.equal_to(null_value)))
        elif arrays:
            arrays = arrays.keeping(~np.isin(arrays.items, Texts.pack([null_value]).keys(hasher)))
    return replace(column, texts=texts, arrays=arrays, times=times)


def normalised(column: Column, steps: Sequence[str]) -> Column:
    """Apply any of trim, lower and nfc. Packed keys are integers, which none of them changes."""

    def of_texts(texts: Texts) -> Texts:
        data, starts, ends = texts.packed()
        data, not_ascii = data.copy(), np.empty(texts.size, np.bool_)
        spans.normalise_ascii(data, starts, ends, "trim" in steps, "lower" in steps, not_ascii)
        result = Texts(frozen(data), starts, ends)
        if not (rows := np.flatnonzero(not_ascii)).size:
            return result
        others = [normalise(text, steps) for text in texts.take(rows).tolist()]
        return result.patched(rows, Texts.pack(others))

    arrays = column.arrays
    if arrays and isinstance(arrays.items, Texts):
        arrays = arrays._replace(items=of_texts(arrays.items))
    return replace(column, texts=of_texts(column.texts), arrays=arrays)


def normalise(raw: bytes, steps: Sequence[str]) -> bytes:
    text = raw.decode(errors="surrogateescape")
    text = text.strip() if "trim" in steps else text
    text = text.lower() if "lower" in steps else text
    text = unicodedata.normalize("NFC", text) if "nfc" in steps else text
    return text.encode(errors="surrogateescape")


def first_present(tested: Sequence[Column], results: Sequence[Column]) -> Column:
    """In each row, the result that belongs to the first tested column with a value."""
    size = results[0].texts.size
    rows = np.arange(size)
    sources = rows + size * (len(results) - 1)
    for place in reversed(range(len(results) - 1)):
        sources = np.where(tested[place].present, rows + size * place, sources)
    return Column.concatenated(results).take(sources)


def concat(parts: Sequence[Column], may_be_empty: Sequence[bool]) -> Column:
    """As SQL's ||, it is null if a part is, except for the parts that are meant to be empty."""
    kept = np.ones(parts[0].texts.size, np.bool_)
    for part, optional in zip(parts, may_be_empty, strict=True):
        kept &= part.present | optional
    too_long = np.sum([part.texts.lengths for part in parts], axis=0) > MAX_RECORD_BYTES
    problems = dict.fromkeys(np.flatnonzero(too_long).tolist(), "too long")
    for part in parts:
        problems |= {row: f"joined from {what}" for row, what in part.unusable.items()}
        if part.arrays:
            rows = part.arrays.rows[part.present[part.arrays.rows]]
            problems |= dict.fromkeys(rows.tolist(), "joined from an array; see --each")
    unusable = {row: what for row, what in problems.items() if kept[row]}
    kept[list(unusable)] = False

    def joined(pieces: list[Texts]) -> Texts:
        pieces = [each._replace(ends=np.where(kept, each.ends, each.starts)) for each in pieces]
        return Texts.joined(pieces, [0] * len(pieces))

    times = None
    if any(part.times for part in parts):
        times = joined([part.times or part.texts for part in parts])
    return Column(joined([part.texts for part in parts]), unusable=unusable, times=times)


def extract(text: bytes, pattern: bytes) -> bytes:
    match = regex(pattern).search(text)
    return (match and match[1]) or b""


def ip(text: bytes) -> bytes:
    """IPv4 in dotted form, even if it is mapped into IPv6, and IPv6 as in RFC 5952."""
    if _IPV4.fullmatch(text):
        return text
    address = _address(text)
    return b"" if address is None else str(address).encode()


def net(text: bytes, bits: int) -> bytes:
    if (address := _address(text)) is None:
        return b""
    bits = min(bits, address.max_prefixlen)
    host_bits = address.max_prefixlen - bits
    return f"{type(address)(int(address) >> host_bits << host_bits)}/{bits}".encode()


def _address(text: bytes) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    if len(text := text.strip()) > _MAX_ADDRESS_BYTES:
        return None
    if text.startswith(b"[") and text.endswith(b"]"):
        text = text[1:-1]
    try:
        # The zone after % names an interface of the machine that saw the address.
        address = ipaddress.ip_address((text.partition(b"%")[0] if b":" in text else text).decode())
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
