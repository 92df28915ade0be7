"""The functions of the language, on columns. `--normalize` and `--null-value` use them too.

A function of one text is applied to each item of an array. Stored sketches hold the results, so
their spellings cannot change.
"""

import re
import unicodedata
from base64 import b64decode
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import TypeVar

import numpy as np

from bottomk.records.batch import MAX_RECORD_BYTES, Column
from bottomk.records.fields.patterns import first_groups
from bottomk.sketch.hashing import Hasher
from bottomk.sketch.numbering import Numbering
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints, frozen
from bottomk_kernels.parsing import addresses
from bottomk_kernels.sketching import spans

Result = TypeVar("Result")
Address = IPv4Address | IPv6Address

_OCTET = rb"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_IPV4 = re.compile(rb"%s(?:\.%s){3}" % (_OCTET, _OCTET))
_WITH_PORT = re.compile(rb"\s*(\[.*\]|.*\.[0-9]+):[0-9]{1,5}\s*")
_BASE64 = re.compile(rb"(?:[-+/\w]{16})?[-+/\w]{6}==")
_MAX_ADDRESS_BYTES = 100
_VERSION = re.compile(rb"[vV]?([0-9]{1,20}(?:\.[0-9]{1,20}){0,19})")


def distinct_texts(texts: Texts, hasher: Hasher) -> tuple[Texts, Ints]:
    """Each text once, and which of these each row has."""
    distinct = Numbering(hasher)
    numbers = distinct.add(texts)
    return distinct.texts(np.arange(distinct.size)), numbers


def each_distinct(
    texts: Texts, function: Callable[[bytes], Result], hasher: Hasher
) -> tuple[list[Result], Ints]:
    """The function's result for each distinct text, and which of these each row has."""
    distinct, numbers = distinct_texts(texts, hasher)
    return list(map(function, distinct.tolist())), numbers


def rewritten(column: Column, rewrite: Callable[[bytes], bytes], hasher: Hasher) -> Column:
    return _with_texts(column, lambda texts: _rewritten_texts(texts, rewrite, hasher))


def _rewritten_texts(texts: Texts, rewrite: Callable[[bytes], bytes], hasher: Hasher) -> Texts:
    results, numbers = each_distinct(texts, lambda text: text and rewrite(text), hasher)
    return Texts.pack(results).take(numbers)


def _with_texts(column: Column, of_texts: Callable[[Texts], Texts]) -> Column:
    arrays = column.arrays and column.arrays._replace(items=of_texts(column.arrays.item_texts))
    return Column(of_texts(column.texts), arrays, column.unusable)


def without_nulls(column: Column, null_values: Sequence[bytes], hasher: Hasher) -> Column:
    texts, arrays, times = column.texts, column.arrays, column.times
    for null_value in filter(None, null_values):
        is_null = texts.equal_to(null_value)
        texts, times = texts.emptied(is_null), times and times.emptied(is_null)
        if arrays and isinstance(arrays.items, Texts):
            arrays = arrays._replace(items=arrays.items.emptied(arrays.items.equal_to(null_value)))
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
        return Texts.joined([each.emptied(~kept) for each in pieces], [0] * len(pieces))

    times = None
    if any(part.times for part in parts):
        times = joined([part.times or part.texts for part in parts])
    return Column(joined([part.texts for part in parts]), unusable=unusable, times=times)


def extract(column: Column, pattern: bytes, hasher: Hasher) -> Column:
    def of_texts(texts: Texts) -> Texts:
        distinct, numbers = distinct_texts(texts, hasher)
        return first_groups(distinct, pattern).take(numbers)

    return _with_texts(column, of_texts)


def version(text: bytes) -> bytes:
    """One spelling for each version: at least three numbers, and no more zeros at the end."""
    numbers = _version_numbers(text)
    return b".".join(b"%d" % each for each in numbers and (*numbers, 0, 0)[: max(3, len(numbers))])


def version_order(text: bytes) -> bytes:
    """A text that sorts as the version does, and that no other reading takes for a number."""
    return b"".join(b"~%020d" % each for each in _version_numbers(text))


def _version_numbers(text: bytes) -> list[int]:
    match = _VERSION.fullmatch(text.strip())
    numbers = list(map(int, match[1].split(b"."))) if match else []
    while len(numbers) > 1 and not numbers[-1]:
        numbers.pop()
    return numbers


def ips(
    column: Column,
    read: Callable[[bytes], Address | None],
    bits: int | None,
    plain_only: bool,
    hasher: Hasher,
) -> Column:
    """`ip` of every text. A kernel reads the usual forms, or with `plain_only` the plain ones."""
    forms = not plain_only, column.is_binary and not plain_only
    kept = addresses.WHOLE_ADDRESS if bits is None else bits

    def of_texts(texts: Texts) -> Texts:
        out = np.empty(texts.size * addresses.MAX_LENGTH, np.uint8)
        bounds, unsure = np.empty(texts.size + 1, np.int64), np.empty(texts.size, np.bool_)
        groups = np.empty(addresses.GROUPS, np.int64)
        addresses.respell(*texts, kept, *forms, groups, out, bounds, unsure)
        spelled = Texts(frozen(out[: bounds[-1]]), bounds[:-1], bounds[1:])
        if not (rows := np.flatnonzero(unsure)).size:
            return spelled
        others = _rewritten_texts(texts.take(rows), partial(ip, read=read, bits=bits), hasher)
        return spelled.patched(rows, others)

    return _with_texts(column, of_texts)


def ip(text: bytes, read: Callable[[bytes], Address | None], bits: int | None) -> bytes:
    """The address, or with `bits` its network. IPv6 is spelled as in RFC 5952."""
    if (address := read(text)) is None:
        return b""
    if bits is None:
        return str(address).encode()
    bits = min(bits, address.max_prefixlen)
    host_bits = address.max_prefixlen - bits
    return f"{type(address)(int(address) >> host_bits << host_bits)}/{bits}".encode()


def plain_address(text: bytes) -> Address | None:
    """An address that is written out, with nothing after it. Release 2 read only these."""
    if _IPV4.fullmatch(text):
        return IPv4Address(bytes(map(int, text.split(b"."))))
    if len(text := text.strip()) > _MAX_ADDRESS_BYTES:
        return None
    if text.startswith(b"[") and text.endswith(b"]"):
        text = text[1:-1]
    try:
        # The zone after % names an interface of the machine that saw the address.
        return _unmapped((text.partition(b"%")[0] if b":" in text else text).decode())
    except ValueError:
        return None


def address_in(text: bytes, is_binary: bool = False) -> Address | None:
    """An address: written out, with a port, as its 4 or 16 bytes, or as those in base64.

    Unless the format says that it holds bytes, a word such as "none" is taken for a word.
    """
    if (address := plain_address(text)) or len(text) > _MAX_ADDRESS_BYTES:
        return address
    if with_port := _WITH_PORT.fullmatch(text):
        return plain_address(with_port[1])
    if _BASE64.fullmatch(text):
        return _unmapped(b64decode(text, b"-_"))
    if len(text) not in (4, 16):
        return None
    is_word = text.decode(errors="surrogateescape").isprintable()
    return _unmapped(text) if is_binary or not is_word else None


def _unmapped(written: str | bytes) -> Address:
    address = ip_address(written)
    return getattr(address, "ipv4_mapped", None) or address


def network_in(text: bytes) -> IPv4Network | IPv6Network | None:
    """A range in CIDR notation, or one address. Like an address, it is IPv4 if it is mapped."""
    with suppress(ValueError):
        network = ip_network(text.decode(), strict=False)
        if mapped := getattr(network.network_address, "ipv4_mapped", None):
            return IPv4Network((mapped, network.prefixlen - 96))
        return network
    return None
