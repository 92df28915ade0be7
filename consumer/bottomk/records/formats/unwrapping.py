"""Takes compression and byte-order marks off Kafka values before their format is read."""

import codecs
import gzip
import sys
import zlib
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import numpy as np

from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.records.payloads import Payloads

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["unwrapped", "zstd"]

_COMPRESSIONS = {b"\x1f\x8b\x08": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x50\x2a\x4d\x18": "zstd"}
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_FIRST_BYTES = np.isin(
    np.arange(256), [mark[0] for mark in (*_COMPRESSIONS, *_UTF16_MARKS, codecs.BOM_UTF8)]
)
# Any bytes are valid in these, so a key can look like any mark.
_NEVER_WRAPPED = ("u64", "long", "int")
# In the other formats, a value that only looks wrapped may be valid as it is.
_TEXTUAL = ("json", "connect", "csv", "access-log")
_MAX_EXPANDED_BYTES = 4 * MAX_RECORD_BYTES


class _Refused(Exception):
    pass


def unwrapped(values: Payloads, format_name: str) -> Iterator[tuple[Payloads, dict[int, str]]]:
    """The values in consecutive slices of bounded size, and the causes for those refused.

    A refused value is empty, and its cause is given by its row in the slice.
    """
    suspects: list[int] = []
    if format_name not in _NEVER_WRAPPED:
        data, starts, _ = values.texts
        suspects = np.flatnonzero(_FIRST_BYTES[data[starts]]).tolist()
    if not suspects:
        yield values, {}
        return
    start = expanded_bytes = 0
    plain, causes = list(values), dict[int, str]()
    for row in suspects:
        if expanded_bytes > _MAX_EXPANDED_BYTES:
            yield Payloads.of(plain[start:row]), causes
            plain[start:row] = values[start:row]
            start, expanded_bytes, causes = row, 0, {}
        try:
            plain[row] = _unwrap(values[row], format_name in _TEXTUAL)
        except _Refused as cause:
            plain[row], causes[row - start] = b"", str(cause)
        expanded_bytes += len(plain[row])
    yield Payloads.of(plain[start:]), causes


def _unwrap(value: bytes, textual: bool) -> bytes:
    if name := _COMPRESSIONS.get(value[:3]) or _COMPRESSIONS.get(value[:4]):
        opener: Any = gzip.open if name == "gzip" else zstd.open
        try:
            with opener(BytesIO(value)) as stream:
                value = stream.read(MAX_RECORD_BYTES + 1)
        except (EOFError, OSError, zlib.error, zstd.ZstdError) as error:
            if textual:
                raise _Refused(f"its {name} data is damaged: {error}") from None
        if len(value) > MAX_RECORD_BYTES:
            raise _Refused(f"its {name} data expands past the limit of {MAX_RECORD_BYTES:,} bytes")
    if not textual:
        return value
    if value.startswith(_UTF16_MARKS):
        try:
            return value.decode("utf-16", "surrogatepass").encode(errors="surrogatepass")
        except UnicodeDecodeError:
            return value
    return value.removeprefix(codecs.BOM_UTF8)
