"""One set's sketch: the public face of a pool with a single buffer."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bottomk.errors import ConfigError
from bottomk.sketch import codec
from bottomk.sketch.hashing import Hasher, hasher_for
from bottomk.sketch.intervals import Estimate, count_one
from bottomk.sketch.keys import key_batches
from bottomk.sketch.pool import Pool
from bottomk.sketch.shape import Kind, Sample, Shape
from bottomk.sketch.sizing import DEFAULT_DELTA, check_fraction, choose_shape
from bottomk_kernels.jit import frozen

_ONLY = np.zeros(1, np.int64)


class Sketch:
    """Counts distinct keys to within `epsilon` (0.01), with probability 1 - `delta`.

    Give `k` in place of `epsilon` to fix the size. Only sketches with the same seed and kind can
    be combined. One sketch must not be used from two threads at once.
    """

    def __init__(
        self,
        *,
        epsilon: float | None = None,
        delta: float = DEFAULT_DELTA,
        k: int | None = None,
        seed: int = 0,
        kind: Kind = "bottom-k",
    ) -> None:
        hasher = hasher_for(seed)
        self._start(choose_shape(kind, epsilon, delta, k), delta, hasher.fingerprint, hasher)

    def _start(self, shape: Shape, delta: float, fingerprint: bytes, hasher: Hasher | None) -> None:
        self._shape, self._delta = shape, delta
        self._fingerprint, self._hasher = fingerprint, hasher
        self._pool = Pool(shape)
        self._pool.extend_to(1)

    @classmethod
    def _of(
        cls,
        shape: Shape,
        delta: float,
        fingerprint: bytes,
        hasher: Hasher | None,
        samples: Iterable[Sample],
    ) -> Self:
        if hasher is not None:
            # Copied or unpickled tables are writable, for which the kernels would compile anew.
            hasher = replace(hasher, tables=frozen(hasher.tables))
        sketch = cls.__new__(cls)
        sketch._start(shape, delta, fingerprint, hasher)
        for hashes, limit in samples:
            sketch._pool.lower_limits(_ONLY, np.array([limit], np.uint64))
            sketch._pool.add_hashes(_ONLY, np.array([hashes.size]), hashes)
        return sketch

    @property
    def k(self) -> int:
        return self._shape.k

    @property
    def kind(self) -> Kind:
        return self._shape.kind

    def update(self, keys: Iterable[Any]) -> None:
        """Add a numpy array of keys, or any iterable of int, str or bytes.

        None and empty strings are no keys, and are skipped.
        """
        if self._hasher is None:
            raise ConfigError("to add keys to this sketch, pass its seed to from_bytes")
        for batch in key_batches(keys, self._hasher):
            self._pool.add_keys(self._hasher, _ONLY, np.array([batch.size]), batch)

    def estimate(self) -> Estimate:
        return count_one(self._shape, self._delta, self._sample())

    def to_bytes(self) -> bytes:
        return codec.encode(self._shape, self._fingerprint, self._sample())

    @classmethod
    def from_bytes(
        cls, data: bytes, *, seed: int | None = None, delta: float = DEFAULT_DELTA
    ) -> Self:
        """Read what `to_bytes` wrote.

        The bytes hold only a fingerprint of the seed. A seed other than 0 must be given in order
        to add keys, but not to estimate, merge or compare.
        """
        shape, fingerprint, sample = codec.decode(bytes(memoryview(data)))
        hasher = hasher_for(seed or 0)
        matches = hasher.fingerprint == fingerprint
        if seed is not None and not matches:
            raise ConfigError("this sketch was made with another seed")
        check_fraction("delta", delta)
        return cls._of(shape, delta, fingerprint, hasher if matches else None, [sample])

    def _sample(self) -> Sample:
        return self._pool.sample(0)

    def _shared_with(self, other: "Sketch") -> tuple[Shape, float]:
        """The shape and the delta of anything that is made from both sketches."""
        if self._fingerprint != other._fingerprint:
            raise ConfigError("sketches with different seeds cannot be combined")
        if self.kind != other.kind:
            raise ConfigError(f"a {self.kind} sketch cannot be combined with a {other.kind} one")
        return Shape(self.kind, min(self.k, other.k)), min(self._delta, other._delta)

    def __or__(self, other: "Sketch") -> Self:
        """The union's sketch, with the smaller k and the smaller delta."""
        if not isinstance(other, Sketch):
            return NotImplemented
        return self._of(
            *self._shared_with(other),
            self._fingerprint,
            self._hasher or other._hasher,
            [self._sample(), other._sample()],
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        return self.to_bytes() == other.to_bytes()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy or a pickle can take more keys, so it carries the hash tables.
        origin = (self._shape, self._delta, self._fingerprint, self._hasher)
        return self._of, (*origin, [self._sample()])

    def __repr__(self) -> str:
        return f"<Sketch {self.kind} k={self.k} estimate={self.estimate().value}>"
