"""The two kinds of sketch, and what either one holds."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from bottomk.errors import ConfigError, did_you_mean
from bottomk_kernels import buffers
from bottomk_kernels.jit import Words

Kind = Literal["bottom-k", "threshold"]
KINDS: tuple[Kind, ...] = get_args(Kind)
MIN_K, MAX_K = 2, 2**26
NO_LIMIT = int(buffers.NO_LIMIT)


def kind_named(name: str) -> Kind:
    if name not in KINDS:
        raise ConfigError(f"no sketch kind {name!r}; {did_you_mean(name, KINDS)}")
    return name


@dataclass(frozen=True)
class Shape:
    kind: Kind
    k: int

    def __post_init__(self) -> None:
        kind_named(self.kind)
        if not MIN_K <= self.k <= MAX_K:
            raise ConfigError(f"k must be from {MIN_K} to {MAX_K:,}, not {self.k:,}")


class Sample(NamedTuple):
    """Every hash of a set that is at most `limit`, ascending.

    The limit is NO_LIMIT while the sketch holds the whole set. After that it is h(k) for a
    bottom-k sketch, and 2^(64-b) - 1 for a threshold sketch.
    """

    hashes: Words
    limit: int
