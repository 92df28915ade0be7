"""Decompresses streams a block at a time, so that no input can fill the memory."""

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from bottomk.errors import DataError
from bottomk.records.formats.unwrapping import zstd

__all__ = ["BLOCK_BYTES", "MARK_BYTES", "SUFFIXES", "compression_of", "decompressed", "zstd"]

BLOCK_BYTES = 1 << 20
MARK_BYTES = 10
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
