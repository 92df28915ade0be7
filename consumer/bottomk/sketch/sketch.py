"""One set's sketch: the public face of a pool with a single buffer."""

from collections.abc import Iterable
from typing import Any, Self, overload

from bottomk.errors import ConfigError
from bottomk.sketch import codec, theta
from bottomk.sketch.filling import fill, unite
from bottomk.sketch.hashing import Hasher, hasher_for
from bottomk.sketch.intervals import Estimate, count_one
from bottomk.sketch.keys.arrow_interface import ArrowColumn
from bottomk.sketch.keys.values import checked_key
from bottomk.sketch.pool import ONLY, Pool
from bottomk.sketch.sets import Operand, SetExpression
from bottomk.sketch.shape import Kind, Sample, Settings, Shape
from bottomk.sketch.sizing import DEFAULT_DELTA, check_fraction, choose_shape
from bottomk.threads import thread_count

_MAX_PENDING = 4096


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
        self._settings, self._hasher = Settings(shape, delta, fingerprint), hasher
        self._pool = Pool(shape)
        self._pool.extend_to(1)
        self._pending: list[Any] = []

    @classmethod
    def _of(
        cls,
        shape: Shape,
        delta: float,
        fingerprint: bytes,
        hasher: Hasher | None,
        samples: Iterable[Sample],
    ) -> Self:
        sketch = cls.__new__(cls)
        sketch._start(shape, delta, fingerprint, hasher)
        for sample in samples:
            unite(sketch._pool, sample)
        return sketch

    @property
    def k(self) -> int:
        return self._settings.shape.k

    @property
    def kind(self) -> Kind:
        return self._settings.shape.kind

    def update(self, keys: Iterable[Any] | ArrowColumn, *, threads: int | None = None) -> None:
        """Add the keys in a numpy array, a column of Arrow, Polars or pandas, or any iterable.

        A tuple is a composite key. None, NaN, NA, NaT and empty strings are skipped. An array or a
        column of millions of keys is shared among at most `threads`, by default the usable cores.
        """
        count = thread_count(threads)
        fill(self._pool, self._own_hasher(), keys, count)

    def add(self, key: Any) -> None:
        """Add one key. For many, `update` is faster."""
        self._own_hasher()
        # A kernel call for each key would cost a hundred times as much.
        self._pending.append(key if type(key) is str else checked_key(key))
        if len(self._pending) >= _MAX_PENDING:
            self._add_pending()

    def _add_pending(self) -> None:
        if self._pending:
            pending, self._pending = self._pending, []
            self.update(pending)

    def _own_hasher(self) -> Hasher:
        if self._hasher is None:
            raise ConfigError("to add keys to this sketch, pass its seed to from_bytes")
        return self._hasher

    def copy(self) -> Self:
        return self._of(*self._settings, self._hasher, [self._sample()])

    def estimate(self) -> Estimate:
        return count_one(self._settings.shape, self._settings.delta, self._sample())

    def to_bytes(self) -> bytes:
        return codec.encode(self._settings.shape, self._settings.fingerprint, self._sample())

    def to_theta(self) -> bytes:
        """The sketch as a compact theta sketch of Apache DataSketches.

        It combines only with other bottomk exports of the same seed. Readers cannot check that.
        """
        return theta.encode(self._sample())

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
        self._add_pending()
        self._pool.trim(ONLY)
        return self._pool.sample(0)

    def as_expression(self) -> SetExpression:
        """The sketch as it is now, as an input of set expressions."""
        return SetExpression.of(*self._settings, self._sample())

    def __and__(self, other: Operand) -> SetExpression:
        return self.as_expression() & other

    def __sub__(self, other: Operand) -> SetExpression:
        return self.as_expression() - other

    @overload
    def __or__(self, other: "Sketch") -> Self: ...

    @overload
    def __or__(self, other: SetExpression) -> SetExpression: ...

    def __or__(self, other: "Sketch | SetExpression") -> "Self | SetExpression":
        """The union. That of two sketches is a sketch, with the smaller k and the smaller delta."""
        if isinstance(other, SetExpression):
            return self.as_expression() | other
        if not isinstance(other, Sketch):
            return NotImplemented
        settings = self._settings.shared_with(other._settings)
        return self._of(*settings, self._hasher or other._hasher, [self._sample(), other._sample()])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        return self.to_bytes() == other.to_bytes()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy or a pickle can take more keys, so it carries the hash tables.
        return self._of, (*self._settings, self._hasher, [self._sample()])

    def __repr__(self) -> str:
        return f"<Sketch {self.kind} k={self.k} estimate={self.estimate().value}>"


def sketch_of(shape: Shape, delta: float, fingerprint: bytes, sample: Sample) -> Sketch:
    """A sketch that holds a sample. It takes more keys only if its seed is the default one."""
    hasher = hasher_for(0)
    known = hasher if hasher.fingerprint == fingerprint else None
    return Sketch._of(shape, delta, fingerprint, known, [sample])
