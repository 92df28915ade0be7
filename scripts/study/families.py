"""Sets of n distinct keys with the structure that real keys have. No seed changes them."""

import uuid
from collections.abc import Callable

import numpy as np

from bottomk.sketch.hashing import Hasher
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Words

Keys = Words | Texts


def _counting(n: int) -> Words:
    return np.arange(n, dtype=np.uint64)


def random_keys(n: int) -> Words:
    return np.random.PCG64(1).random_raw(n)


def _high_bits(n: int) -> Words:
    """The longest stride that fits. Multiplying moves no bit down, so it cannot mix these."""
    return _counting(n) << np.uint64(64 - (n - 1).bit_length())


def _one_digit_a_byte(n: int, base: int) -> Words:
    digits = [_counting(n) // base**place % base for place in range(8)]
    return np.stack(digits, axis=1).astype(np.uint8).view("<u8").reshape(n)


def _byte_grid(n: int) -> Words:
    """Eight small fields, each with as few values as n allows."""
    return _one_digit_a_byte(n, next(base for base in range(2, 257) if base**8 >= n))


def _packed_digits(n: int) -> Words:
    return _one_digit_a_byte(n, 10) + np.frombuffer(b"00000000", "<u8")


def _subnets(n: int) -> Words:
    """Whole /24 networks, scattered over 10.0.0.0/8."""
    networks = np.random.default_rng(2).permutation(1 << 16).astype(np.uint64)
    return (10 << 24) + (networks[_counting(n) >> 8] << 8) + (_counting(n) & 255)


def _timestamps(n: int) -> Words:
    gaps_ms = np.random.default_rng(3).geometric(0.1, n)
    return (1_767_225_600_000 + np.cumsum(gaps_ms)).astype(np.uint64)


def _uuids(n: int) -> Texts:
    rows = random_keys(2 * n).view("V16").tolist()
    return Texts.of_values([str(uuid.UUID(bytes=row, version=4)) for row in rows])


def _common_prefix(n: int) -> Texts:
    prefix = b"https://shop.example/catalogue/kitchen/small-appliances/item?id="
    return Texts.pack([b"%s%d" % (prefix, number) for number in range(n)])


FAMILIES: dict[str, Callable[[int], Keys]] = {
    "random": random_keys,
    "consecutive": _counting,
    "stride 1000": lambda n: _counting(n) * 1000,
    "high bits only": _high_bits,
    "packed digits": _packed_digits,
    "byte grid": _byte_grid,
    "IPv4 subnets": _subnets,
    "timestamps": _timestamps,
    "UUID strings": _uuids,
    "common prefix": _common_prefix,
}


def as_words(keys: Keys, hasher: Hasher) -> Words:
    return keys.keys(hasher) if isinstance(keys, Texts) else keys
