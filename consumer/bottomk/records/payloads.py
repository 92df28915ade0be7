"""What every format decodes from: the bytes of a batch of Kafka records, in one buffer."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import READ_AHEAD, Bytes, Ints, frozen
from bottomk_kernels.sketching import spans

# Appended to a buffer of records, so that a kernel can read ahead in the last ones too.
PADDING = bytes(READ_AHEAD)
_NO_ROWS = np.empty(0, np.int64)

Headers = Sequence[tuple[str, bytes | None]] | None


def reuse_freed_memory() -> None:
    """Once glibc has freed so large a block, it keeps the batches' memory and saves page faults."""
    np.empty(30 << 20, np.uint8)


class Payloads(Sequence[bytes]):
    """The values or the keys of a batch. They become Python objects only if they are iterated.

    In `texts`, a zero byte follows each payload, and PADDING follows the last. The rows in `nulls`
    are empty.
    """

    def __init__(self, texts: Texts, nulls: Ints = _NO_ROWS) -> None:
        self.texts, self.nulls = texts, nulls

    @classmethod
    def of(cls, payloads: Iterable[bytes | None]) -> "Payloads":
        if isinstance(payloads, Payloads):
            return payloads
        listed: list[Any] = list(payloads)
        nulls = _NO_ROWS
        try:
            lengths = np.fromiter(map(len, listed), np.int64, len(listed))
        except TypeError:
            nulls = np.flatnonzero([payload is None for payload in listed])
            listed = [payload or b"" for payload in listed]
            lengths = np.fromiter(map(len, listed), np.int64, len(listed))
        ends = np.cumsum(lengths + 1) - 1
        data = np.frombuffer(b"\0".join([*listed, PADDING]), np.uint8)
        packed = cls(Texts(data, ends - lengths, ends), nulls)
        packed._listed = listed
        return packed

    @classmethod
    def copied(cls, texts: Texts) -> "Payloads":
        ends = np.cumsum(texts.lengths + 1) - 1
        starts, data = (
            ends - texts.lengths,
            np.zeros(int(ends[-1:].sum()) + 1 + READ_AHEAD, np.uint8),
        )
        spans.append_texts(*texts, 0, data, starts.copy())
        return cls(Texts(frozen(data), starts, ends))

    @cached_property
    def lengths(self) -> Ints:
        return self.texts.lengths

    @cached_property
    def _listed(self) -> list[bytes]:
        return self.texts.tolist()

    def __len__(self) -> int:
        return self.lengths.size

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._listed)

    def __getitem__(self, row: Any) -> Any:
        if isinstance(row, slice):
            return self._listed[row]
        data, starts, ends = self.texts
        return data[starts[row] : ends[row]].tobytes()

    def joined(self) -> Bytes:
        """All the payloads back to back."""
        return self.texts.packed().data

    def nullable(self, row: int) -> bytes | None:
        at = self.nulls.searchsorted(row)
        return None if at < self.nulls.size and self.nulls[at] == row else self[row]

    def take(self, rows: Ints) -> "Payloads":
        nulls = np.flatnonzero(np.isin(rows, self.nulls)) if self.nulls.size else _NO_ROWS
        return Payloads(self.texts.take(rows), nulls)

    def emptied(self, rows: Ints) -> "Payloads":
        data, starts, ends = self.texts
        starts = starts.copy()
        starts[rows] = ends[rows]
        return Payloads(Texts(data, starts, ends), self.nulls)


class Topics(NamedTuple):
    """Record i is from the topic names[numbers[i]]."""

    names: Sequence[str]
    numbers: Ints

    def tolist(self) -> list[str]:
        return list(map(self.names.__getitem__, self.numbers.tolist()))


class Messages(Protocol):
    """A batch of Kafka records. A part is gathered only when it is asked for."""

    def __len__(self) -> int: ...
    def values(self) -> Payloads: ...
    def keys(self) -> Payloads: ...
    def topics(self) -> Topics: ...
    def timestamps_ms(self) -> Ints: ...
    def headers(self) -> list[Headers]: ...

    def take(self, rows: Ints) -> "Messages":
        """Some of the records. A fetcher's batch gathers their parts anew, so none may repeat."""
        return RepeatedMessages(self, rows)

    def header(self, name: str) -> Payloads:
        """Each record's last header of that name, or null."""
        return Payloads.of([dict(each).get(name) if each else None for each in self.headers()])


class RepeatedMessages(Messages):
    """Rows of a batch, in any order and with repeats. They share one copy of every part."""

    def __init__(self, messages: Messages, rows: Ints) -> None:
        self._messages, self._rows = messages, rows

    def __len__(self) -> int:
        return self._rows.size

    def values(self) -> Payloads:
        return self._messages.values().take(self._rows)

    def keys(self) -> Payloads:
        return self._messages.keys().take(self._rows)

    def topics(self) -> Topics:
        names, numbers = self._messages.topics()
        return Topics(names, numbers[self._rows])

    def timestamps_ms(self) -> Ints:
        return self._messages.timestamps_ms()[self._rows]

    def headers(self) -> list[Headers]:
        return list(map(self._messages.headers().__getitem__, self._rows.tolist()))

    def header(self, name: str) -> Payloads:
        return self._messages.header(name).take(self._rows)


class Message(NamedTuple):
    value: bytes | None = b""
    key: bytes | None = None
    headers: Headers = None


class ListedMessages(Messages):
    """Records that did not come from a broker. Their timestamps count up from 0."""

    def __init__(self, messages: Iterable[Message | bytes | None], topic: str = "events") -> None:
        self._messages = [each if isinstance(each, Message) else Message(each) for each in messages]
        self._topic = topic

    def __len__(self) -> int:
        return len(self._messages)

    def values(self) -> Payloads:
        return Payloads.of(message.value for message in self._messages)

    def keys(self) -> Payloads:
        return Payloads.of(message.key for message in self._messages)

    def topics(self) -> Topics:
        return Topics([self._topic], np.zeros(len(self), np.int64))

    def timestamps_ms(self) -> Ints:
        return np.arange(len(self))

    def headers(self) -> list[Headers]:
        return [message.headers for message in self._messages]
