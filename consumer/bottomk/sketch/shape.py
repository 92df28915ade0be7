"""The two kinds of sketch, and what either one holds."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from bottomk.errors import ConfigError, did_you_mean
from bottomk_kernels.core.jit import Words
from bottomk_kernels.sketching import buffers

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


class Settings(NamedTuple):
    """What decides whether sketches can be combined, and how precisely."""

    shape: Shape
    delta: float
    fingerprint: bytes

    def shared_with(self, other: "Settings") -> "Settings":
        """The settings of anything that is made from both: the smaller k and the smaller delta."""
        kind, other_kind = self.shape.kind, other.shape.kind
        if self.fingerprint != other.fingerprint:
            raise ConfigError("sketches with different seeds cannot be combined")
        if kind != other_kind:
            raise ConfigError(f"a {kind} sketch cannot be combined with a {other_kind} one")
        shape = Shape(kind, min(self.shape.k, other.shape.k))
        return Settings(shape, min(self.delta, other.delta), self.fingerprint)
