"""The hashes and the sketches in plain Python, sharing no code with the product."""

import hashlib
import re
import struct
import zlib
from collections.abc import Iterable, Sequence

WORD = 2**64
NO_LIMIT = WORD - 1
PRIME = 2**61 - 1


class Hash:
    """Everything that a seed stands for."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        words = self._numbers("tables", 8 * 256, 8, "little")
        self.tables = [words[first : first + 256] for first in range(0, len(words), 256)]
        tags = self._numbers("permutation", 256, 16, "big")
        self.permutation = sorted(range(256), key=tags.__getitem__)
        factor, point, self.text_mask, self.tuple_mask = self._numbers("constants", 4, 8, "little")
        self.multiplier, self.point = factor | 1, point // 8 % PRIME
        self.fingerprint = self._bytes("fingerprint", 8)

    def _bytes(self, purpose: str, size: int) -> bytes:
        message = b"bottomk/1/%s/%s" % (purpose.encode(), self.seed.to_bytes(32, "little"))
        return hashlib.shake_256(message).digest(size)

    def _numbers(self, purpose: str, count: int, width: int, order: str) -> list[int]:
        data = self._bytes(purpose, count * width)
        return [int.from_bytes(data[at : at + width], order) for at in range(0, len(data), width)]

    def of_key(self, key: int) -> int:
        """Tabulation-1Permutation behind the odd multiplier. A hash of 0 counts as 1."""
        characters = (key * self.multiplier % WORD).to_bytes(8, "little")
        mixed = 0
        for table, character in zip(self.tables, characters, strict=True):
            mixed ^= table[character]
        top, rest = divmod(mixed, 2**56)
        return self.permutation[top] * 2**56 + rest or 1

    def _polynomial(self, coefficients: Iterable[int]) -> int:
        total = 0
        for coefficient in coefficients:
            total = (total * self.point + coefficient) % PRIME
        return total

    def text_key(self, text: bytes) -> int:
        if re.fullmatch(rb"0|-?[1-9][0-9]{0,19}", text) and -(2**63) <= int(text) < WORD:
            return int(text) % WORD
        pieces = [text[at : at + 7] for at in range(0, len(text) or 1, 7)]
        numbers = [int.from_bytes(piece, "little") for piece in pieces]
        return self._polynomial([len(text), *numbers]) ^ self.text_mask

    def composite_key(self, parts: Sequence[int]) -> int:
        halves = [half for part in parts for half in divmod(part, 2**32)]
        return self._polynomial([len(parts), *halves]) ^ self.tuple_mask

    def of_value(self, value: int | str | bytes) -> int:
        text = value if isinstance(value, bytes) else str(value).encode()
        return self.of_key(self.text_key(text))

    def sketch_bytes(self, kind: str, k: int, values: Iterable[int | str | bytes]) -> bytes:
        hashes, limit = sample(kind, k, map(self.of_value, values))
        is_threshold = kind == "threshold"
        halvings = 64 - limit.bit_length() if is_threshold else 0
        body = b"BTMK" + bytes([1, is_threshold, halvings, 0]) + struct.pack("<II", k, len(hashes))
        body += self.fingerprint + struct.pack(f"<{len(hashes)}Q", *hashes)
        return sealed(body)


def sealed(body: bytes) -> bytes:
    """A sketch's bytes with their checksum."""
    return body + struct.pack("<I", zlib.crc32(body))


def sample(kind: str, k: int, hashes: Iterable[int]) -> tuple[list[int], int]:
    """What a sketch keeps of these hashes, ascending, and its limit."""
    kept, limit = sorted(set(hashes)), NO_LIMIT
    if kind == "bottom-k":
        return kept[:k], kept[k - 1] if len(kept) >= k else limit
    while len(kept) > k:
        limit //= 2
        kept = [hashed for hashed in kept if hashed <= limit]
    return kept, limit
