"""A sample as a compact theta sketch of Apache DataSketches. Integers are little-endian.

0    1  the length of the preamble in words: 1 if empty, 2 if exact, else 3
1    1  serial version: 3
2    1  family: 3, compact
3    2  zero
5    1  flags
6    2  hash of the seed
8    4  n, the number of hashes
12   4  sampling probability, as a float: 1
16   8  theta, which every hash is under
..  8n  the hashes, ascending

Theta hashes have 63 bits, so ours lose their lowest.
"""

import struct

import numpy as np

from bottomk.sketch.shape import NO_LIMIT, Sample

_PREAMBLE = struct.Struct("<BBBxxBHIfQ")
_SERIAL_VERSION, _COMPACT_FAMILY = 3, 3
_READ_ONLY, _EMPTY, _COMPACT, _ORDERED = 2, 4, 8, 16
# Readers refuse any other than that of their default seed, 9001, and few let it be changed.
_SEED_HASH = 0x93CC
_MAX_THETA = 2**63 - 1
# The smallest sketch that DataSketches makes.
_MIN_HASHES = 16


def encode(sample: Sample) -> bytes:
    exact = sample.limit == NO_LIMIT
    # A hash of 0 marks a free slot in the readers' tables.
    hashes = np.clip(sample.hashes >> np.uint64(1), np.uint64(1), np.uint64(_MAX_THETA - 1))
    # A bottom-k sample's last hash is its limit. It becomes theta, and is not retained.
    ends_at_limit = sample.hashes.size and int(sample.hashes[-1]) == sample.limit
    theta = _MAX_THETA if exact else max((sample.limit + (not ends_at_limit)) >> 1, 1)
    kept = hashes < np.uint64(theta)
    kept[1:] &= hashes[1:] != hashes[:-1]
    retained: bytes = hashes[kept].astype("<u8").tobytes()

    count = len(retained) // 8
    words = 3 if not exact else 2 if retained else 1
    flags = _READ_ONLY | _COMPACT | _ORDERED | (_EMPTY if words == 1 else 0)
    fields = (words, _SERIAL_VERSION, _COMPACT_FAMILY, flags, _SEED_HASH, count, 1.0, theta)
    return _PREAMBLE.pack(*fields)[: 8 * words] + retained


def halved(encoded: bytes) -> bytes | None:
    """Returns a sketch of the same set with half the hashes, or None if too few would be left."""
    hashes = np.frombuffer(encoded, "<u8")[encoded[0] :]
    if hashes.size < 2 * _MIN_HASHES:
        return None
    kept = hashes[: hashes.size // 2 + 1] << np.uint64(1)
    return encode(Sample(kept, int(kept[-1])))
