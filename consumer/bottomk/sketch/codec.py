"""A sketch as bytes. Integers are little-endian.

0    4  magic "BTMK"
4    1  format version: 1
5    1  kind: 0 bottom-k, 1 threshold
6    1  b, where a threshold sketch holds the hashes under 2^-b; else 0
7    1  zero
8    4  k
12   4  n, the number of hashes
16   8  fingerprint of the seed
24  8n  the hashes, ascending
..   4  CRC-32 of all that precedes it
"""

import struct
import zlib

import numpy as np

from bottomk.errors import DataError
from bottomk.sketch.shape import KINDS, MAX_K, MIN_K, NO_LIMIT, Sample, Shape

_MAGIC, _VERSION = b"BTMK", 1
_HEADER = struct.Struct("<4sBBBBII8s")
_CHECKSUM = struct.Struct("<I")


def encoded_size(hashes: int) -> int:
    return _HEADER.size + 8 * hashes + _CHECKSUM.size


def encode(shape: Shape, fingerprint: bytes, sample: Sample) -> bytes:
    halvings = 64 - sample.limit.bit_length() if shape.kind == "threshold" else 0
    fields = (KINDS.index(shape.kind), halvings, 0, shape.k, sample.hashes.size, fingerprint)
    body = _HEADER.pack(_MAGIC, _VERSION, *fields) + sample.hashes.astype("<u8").tobytes()
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(data: bytes) -> tuple[Shape, bytes, Sample]:
    if len(data) < encoded_size(0):
        raise _damaged(f"{len(data)} bytes are too few")
    magic, version, kind, halvings, zero, k, size, fingerprint = _HEADER.unpack_from(data)
    if magic != _MAGIC:
        raise _damaged(f"they do not start with {_MAGIC.decode()}")
    if version > _VERSION:
        raise _damaged(f"their format version is {version}; a newer bottomk may read them")
    if len(data) != encoded_size(size):
        raise _damaged(f"there are {len(data):,} and the header calls for {encoded_size(size):,}")
    if _CHECKSUM.pack(zlib.crc32(data[: -_CHECKSUM.size])) != data[-_CHECKSUM.size :]:
        raise _damaged("the checksum does not match")
    known = (
        version == _VERSION and kind < len(KINDS) and not zero and halvings < (64 if kind else 1)
    )
    if not (known and MIN_K <= k <= MAX_K and size <= k):
        raise _damaged("the header is impossible")
    hashes = np.frombuffer(data, "<u8", size, _HEADER.size).astype(np.uint64)
    limit = int(hashes[-1]) if size == k and not kind else NO_LIMIT >> halvings
    if size and not (hashes[0] > 0 and hashes[-1] <= limit and (hashes[1:] > hashes[:-1]).all()):
        raise _damaged("the hashes are out of order or out of range")
    return Shape(KINDS[kind], k), fingerprint, Sample(hashes, limit)


def _damaged(cause: str) -> DataError:
    return DataError(f"these bytes are not a readable sketch: {cause}")
