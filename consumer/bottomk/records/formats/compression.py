"""Decompresses files and Kafka values a block at a time, so that no input can fill the memory."""

import bz2
import codecs
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from bottomk.errors import DataError, LimitError
from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.records.payloads import Payloads
from bottomk_kernels.core.jit import Ints

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BLOCK_BYTES = 1 << 20
MARK_BYTES = 10
# What follows each of many small compressed streams is copied, so it is given in short parts.
PART_BYTES = 1 << 16
SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz")
_MARKS = {
    "gzip": re.compile(rb"\x1f\x8b\x08"),
    # The second is the skippable frame that pzstd starts with.
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18"),
    # A block or the end of the stream follows the level.
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
}
# `xz -9` needs 65 MiB.
_MAX_XZ_MEMORY_BYTES = 256 << 20
# How a value begins that has a byte-order mark, or is in gzip or zstd.
_WRAPPED_STARTS = np.isin(np.arange(256), list(b"\xef\xfe\xff\x1f\x28\x50"))
# Any bytes are valid in these, so a key can look like any mark.
_NEVER_WRAPPED = ("u64", "long", "int")
# In the other formats, a value that only looks wrapped may be valid as it is.
_TEXTUAL = ("json", "connect", "csv", "access-log")
_MAX_SLICE_BYTES = 4 * MAX_RECORD_BYTES


class _Inflater:
    """Gives zlib's decompressor the interface that the others share."""

    def __init__(self, window_bits: int) -> None:
        self._zlib = zlib.decompressobj(window_bits)
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        output = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.needs_input = len(output) < max_length
        self.eof, self.unused_data = self._zlib.eof, self._zlib.unused_data
        return output


_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "gzip": lambda: _Inflater(16 + zlib.MAX_WBITS),
    "deflate": lambda: _Inflater(-zlib.MAX_WBITS),
    "zstd": zstd.ZstdDecompressor,
    "bzip2": bz2.BZ2Decompressor,
    "xz": lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, _MAX_XZ_MEMORY_BYTES),
}


def compression_of(start: bytes) -> str | None:
    return next((name for name, mark in _MARKS.items() if mark.match(start)), None)


def decompressed(name: str, parts: Iterable[bytes]) -> Iterator[bytes]:
    """Yields blocks of which all but the last are full.

    The standard library's readers for bzip2 and xz end in silence at a damaged later stream, which
    would give a short count. Here, whatever follows a stream must be another one, or padding.
    """
    decompressor, block = _DECOMPRESSORS[name](), bytearray()
    for data in parts:
        while data or not (decompressor.eof or decompressor.needs_input):
            if decompressor.eof:
                # Some Avro writers leave part of a checksum behind a bare deflate stream.
                if name == "deflate" or not (data := data.lstrip(b"\0")):
                    break
                decompressor = _DECOMPRESSORS[name]()
            try:
                block += decompressor.decompress(data, BLOCK_BYTES - len(block))
            except (OSError, lzma.LZMAError, zlib.error, zstd.ZstdError) as error:
                raise DataError(f"the {name} data is damaged: {error}") from None
            data = decompressor.unused_data if decompressor.eof else b""
            if len(block) == BLOCK_BYTES:
                yield bytes(block)
                block.clear()
    if not decompressor.eof:
        raise DataError(f"the {name} data is cut short")
    if block:
        yield bytes(block)


def unwrapped(
    values: Payloads, format_name: str, causes: dict[int, str]
) -> Iterator[tuple[Ints, Payloads]]:
    """The values without compression and byte-order marks, in slices of bounded size, with rows.

    A value that is refused is empty, and is added to `causes`.
    """
    if format_name in _NEVER_WRAPPED or not (suspects := _maybe_wrapped(values)).size:
        yield np.arange(len(values)), values
        return
    start = expanded_bytes = 0
    plain = list(values)
    for row in suspects.tolist():
        if expanded_bytes > _MAX_SLICE_BYTES:
            yield np.arange(start, row), Payloads.of(plain[start:row])
            plain[start:row] = values[start:row]
            start, expanded_bytes = row, 0
        try:
            plain[row] = _unwrap(plain[row], format_name in _TEXTUAL)
        except (DataError, LimitError) as cause:
            if format_name in _TEXTUAL or isinstance(cause, LimitError):
                plain[row], causes[row] = b"", str(cause)
        expanded_bytes += len(plain[row])
    yield np.arange(start, len(plain)), Payloads.of(plain[start:])


def _maybe_wrapped(values: Payloads) -> Ints:
    data, starts, _ = values.texts
    return np.flatnonzero(_WRAPPED_STARTS[data[starts]])


def _unwrap(value: bytes, is_text: bool) -> bytes:
    if name := compression_of(value):
        parts = [value[at : at + PART_BYTES] for at in range(0, len(value), PART_BYTES)]
        value = b"".join(islice(decompressed(name, parts), MAX_RECORD_BYTES // BLOCK_BYTES + 1))
        if len(value) > MAX_RECORD_BYTES:
            raise LimitError(
                f"the {name} data expands past the limit of {MAX_RECORD_BYTES:,} bytes"
            )
    if is_text and value.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        with suppress(UnicodeDecodeError):
            return value.decode("utf-16", "surrogatepass").encode(errors="surrogatepass")
    return value.removeprefix(codecs.BOM_UTF8) if is_text else value
