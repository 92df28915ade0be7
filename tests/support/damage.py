"""Small random changes to valid input, which lead a scanner to the edges of its grammar."""

import random
from collections.abc import Sequence


def damaged(rng: random.Random, value: bytes, pieces: Sequence[bytes]) -> bytes:
    """The value with up to three cuts, insertions or replacements."""
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3])):
        at = rng.randint(0, len(value))
        after = rng.choice([at, at, at + 1, at + 1, at + 2, at + rng.randrange(200)])
        value = value[:at] + rng.choice([b"", *pieces]) + value[after:]
    return value
