"""A batch of librdkafka's own messages, read in place by kernels."""

from functools import cached_property

import numpy as np
from confluent_kafka import KafkaError

from bottomk.kafka.fetching.fetcher import Event, Polled
from bottomk.kafka.fetching.librdkafka import library
from bottomk.records.payloads import Headers, Messages, Payloads, Topics
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import READ_AHEAD, Bytes, Ints, frozen
from bottomk_kernels.parsing import kafka_messages as kernels


class NativeBatch:
    """Owns the messages at these addresses until `free` is called."""

    def __init__(self, addresses: Ints) -> None:
        self._owned: Ints | None = addresses
        self._fields = np.empty((kernels.FIELDS, addresses.size), np.int64)
        kernels.read_fields(addresses, self._fields)
        self._events: list[Event] = []
        if self._fields[kernels.ERROR].any():
            is_event = self._fields[kernels.ERROR] != 0
            self._events = list(map(_event, self._fields[:, is_event].T.tolist()))
            self._fields = np.ascontiguousarray(self._fields[:, ~is_event])

    def check_is_held(self) -> None:
        if self._owned is None:
            raise RuntimeError("a batch was read after the next poll had freed it")

    @property
    def polled(self) -> Polled:
        partitions, offsets = self._fields[kernels.PARTITION], self._fields[kernels.OFFSET]
        return Polled(_Messages(self, self._fields), partitions, offsets.item, self._events)

    def free(self) -> None:
        addresses, self._owned = self._owned, None
        if addresses is not None:
            kernels.destroy(addresses, library().addresses["message_destroy"])


def _event(fields: list[int]) -> Event:
    cause = library().message_errstr(fields[kernels.ADDRESS]) or b""
    error = KafkaError(fields[kernels.ERROR], cause.decode(errors="replace"))
    topic = _topic_name(fields[kernels.TOPIC]) if fields[kernels.TOPIC] else ""
    return Event(error, topic, fields[kernels.PARTITION], fields[kernels.OFFSET])


def _topic_name(address: int) -> str:
    return str(library().topic_name(address).decode())


class _Messages(Messages):
    def __init__(self, owner: NativeBatch, fields: Ints) -> None:
        self._library, self._owner, self._all_fields = library(), owner, fields

    @property
    def _fields(self) -> Ints:
        self._owner.check_is_held()
        return self._all_fields

    def __len__(self) -> int:
        return int(self._all_fields.shape[1])

    def take(self, rows: Ints) -> Messages:
        return _Messages(self._owner, self._all_fields.take(rows, axis=1))

    @cached_property
    def _values(self) -> Payloads:
        return _Values(self._owner, *self._fields[kernels.VALUE : kernels.VALUE_BYTES + 1])

    def values(self) -> Payloads:
        return self._values

    def keys(self) -> Payloads:
        return _copied(self._fields[kernels.KEY], self._fields[kernels.KEY_BYTES])

    def topics(self) -> Topics:
        topics = self._fields[kernels.TOPIC]
        starts = np.flatnonzero(np.diff(topics, prepend=0))
        distinct, numbers = np.unique(topics[starts], return_inverse=True)
        names = list(map(_topic_name, distinct.tolist()))
        return Topics(names, np.repeat(numbers, np.diff(starts, append=topics.size)))

    def timestamps_ms(self) -> Ints:
        times_ms, function = np.empty(len(self), np.int64), "message_timestamp"
        addresses = self._fields[kernels.ADDRESS]
        kernels.read_timestamps(addresses, self._library.addresses[function], times_ms)
        return times_ms

    @cached_property
    def _headers(self) -> tuple[Ints, Texts, Payloads]:
        """For every header in the batch: its record, its name and its value."""
        functions = (
            self._library.addresses["message_headers"],
            self._library.addresses["header_get_all"],
        )
        addresses, results = self._fields[kernels.ADDRESS], np.zeros(4, np.int64)
        found = np.empty((5, 0), np.int64)
        # The first pass only counts, so that a second has room for every header.
        while (count := kernels.find_headers(addresses, *functions, results, found)) > len(found.T):
            found = np.empty((5, count), np.int64)
        rows, names, values = found[0], _copied(*found[1:3]).texts, _copied(*found[3:5])
        if names.data.max() < 0x80:
            return rows, names, values
        # The Python client loses all of a record's headers to a name that is not UTF-8. A count
        # must not depend on which fetcher read the record.
        is_text = [name.decode(errors="ignore").encode() == name for name in names.tolist()]
        kept = np.flatnonzero(~np.isin(rows, rows[np.logical_not(is_text)]))
        return rows[kept], names.take(kept), values.take(kept)

    def headers(self) -> list[Headers]:
        rows, names, values = self._headers
        found: dict[int, list[tuple[str, bytes | None]]] = {}
        for at, (row, name) in enumerate(zip(rows.tolist(), names.tolist(), strict=True)):
            found.setdefault(row, []).append((name.decode(), values.nullable(at)))
        return list(map(found.get, range(len(self))))

    def header(self, name: str) -> Payloads:
        rows, names, values = self._headers
        named = np.flatnonzero(names.equal_to(name.encode(errors="surrogatepass")))
        last = named[np.diff(rows[named], append=-1) != 0]
        data, own_starts, own_ends = values.texts.take(last)
        starts, ends = np.full((2, len(self)), data.size - READ_AHEAD)
        starts[rows[last]], ends[rows[last]] = own_starts, own_ends
        is_null = np.ones(len(self), np.bool_)
        is_null[rows[last]] = np.isin(last, values.nulls)
        return Payloads(Texts(data, starts, ends), np.flatnonzero(is_null))


class _Values(Payloads):
    """They stay where they were fetched until a format asks for them, so they are copied once."""

    def __init__(self, owner: NativeBatch, addresses: Ints, lengths: Ints) -> None:
        self._owner, self._addresses = owner, addresses
        self.lengths, self.nulls = lengths, np.flatnonzero(addresses == 0)

    @cached_property
    def texts(self) -> Texts:  # type: ignore[override]
        self._owner.check_is_held()
        return _copy(self._addresses, self.lengths, gap=1)

    def joined(self) -> Bytes:
        self._owner.check_is_held()
        return _copy(self._addresses, self.lengths, gap=0).data[:-READ_AHEAD]

    def take(self, rows: Ints) -> Payloads:
        return super().take(rows) if rows.size else Payloads.of([])


def _copy(addresses: Ints, lengths: Ints, gap: int) -> Texts:
    data = np.empty(int(lengths.sum()) + gap * lengths.size + READ_AHEAD, np.uint8)
    starts, ends = np.empty((2, lengths.size), np.int64)
    kernels.copy_out(addresses, lengths, gap, data, starts, ends)
    return Texts(frozen(data), starts, ends)


def _copied(addresses: Ints, lengths: Ints) -> Payloads:
    return Payloads(_copy(addresses, lengths, gap=1), np.flatnonzero(addresses == 0))
