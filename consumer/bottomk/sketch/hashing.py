"""The random tables that a seed stands for. Stored hashes depend on every detail here."""

import hashlib
import operator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from bottomk.errors import ConfigError
from bottomk_kernels.core.jit import Words, aligned_words, frozen
from bottomk_kernels.sketching import tabulation as layout
from bottomk_kernels.sketching.lanes import limbs_of
from bottomk_kernels.sketching.terms import PRIME

FINGERPRINT_BYTES = 8
_SEED_BYTES = 32


@dataclass(frozen=True, eq=False)
class Hasher:
    tables: Words
    fingerprint: bytes

    def __getstate__(self) -> dict[str, Any]:
        """Only what was drawn from the seed, so that the kernels' layout is free to change."""
        constants = self.tables[layout.MULTIPLIER : layout.TEXT_POWERS + 2]
        drawn = np.concatenate([self.tables[: layout.TOP_BYTES], constants])
        return {"drawn_v2": drawn, "fingerprint": self.fingerprint}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "tables" in state:
            # Version 1 held its whole layout, with the same constants at another place.
            drawn = np.concatenate([state["tables"][:2304], state["tables"][2880:2885]])
        else:
            drawn = state["drawn_v2"]
        characters, changes, constants = np.split(drawn, [2048, 2304])
        multiplier, text_mask, tuple_mask, _, point = constants.tolist()
        permutation = changes >> 56 ^ np.arange(256, dtype=np.uint64)
        tables = _tables(characters, permutation, [multiplier, point, text_mask, tuple_mask])
        vars(self).update(tables=tables, fingerprint=state["fingerprint"])


def hasher_for(seed: int) -> Hasher:
    if not 0 <= operator.index(seed) < 256**_SEED_BYTES:
        raise ConfigError("the seed must be an integer from 0 to 2^256 - 1")
    return _derive(operator.index(seed))


def _stream(seed: int, purpose: str, size: int) -> bytes:
    message = f"bottomk/1/{purpose}/".encode() + seed.to_bytes(_SEED_BYTES, "little")
    return hashlib.shake_256(message).digest(size)


def _permutation(seed: int) -> Words:
    # Ranking 256 random 128-bit tags is a uniform shuffle unless two tie (under 2^-112).
    tags = np.frombuffer(_stream(seed, "permutation", 256 * 16), ">u8").reshape(256, 2)
    return np.lexsort((tags[:, 1], tags[:, 0])).astype(np.uint64)


def lay_out(characters: Words, permutation: Words, tables: Words) -> None:
    """Write the random tables in the form that each path reads."""
    unchanged = np.arange(256, dtype=np.uint64)
    top_bytes = np.concatenate([characters >> 56, permutation]).astype(np.uint8)
    rows = top_bytes[: characters.size].reshape(-1, 4, 16)
    row_changes = np.concatenate([rows[:, :1], rows[:, 1:] ^ rows[:, :-1]], axis=1)
    tables[: layout.PERMUTATION] = characters
    tables[layout.PERMUTATION : layout.TOP_BYTES] = (permutation ^ unchanged) << 56
    tables[layout.TOP_BYTES : layout.ROW_CHANGES] = top_bytes.view(np.uint64)
    tables[layout.ROW_CHANGES : layout.MULTIPLIER] = row_changes.ravel().view(np.uint64)


def lay_out_point(point: int, tables: Words) -> None:
    powers = [pow(point, power, PRIME) for power in range(layout.LANE_WORDS + 1)]
    eightfold = [8 * power for power in powers[: layout.MAX_POWER + 1]]
    tables[layout.TEXT_POWERS :] = eightfold + [limb for each in powers for limb in limbs_of(each)]


def _tables(characters: Words, permutation: Words, constants: list[int]) -> Words:
    multiplier, point, text_mask, tuple_mask = constants
    tables = aligned_words(layout.TABLE_WORDS)
    lay_out(characters, permutation, tables)
    tables[layout.MULTIPLIER : layout.TEXT_POWERS] = [multiplier | 1, text_mask, tuple_mask]
    lay_out_point(point >> 3, tables)
    return frozen(tables)


@lru_cache(maxsize=16)
def _derive(seed: int) -> Hasher:
    characters = np.frombuffer(_stream(seed, "tables", 8 * layout.PERMUTATION), "<u8")
    constants = np.frombuffer(_stream(seed, "constants", 32), "<u8").tolist()
    tables = _tables(characters, _permutation(seed), constants)
    return Hasher(tables, _stream(seed, "fingerprint", FINGERPRINT_BYTES))
