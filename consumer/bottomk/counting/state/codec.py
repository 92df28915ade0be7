"""State records as bytes. Integers are little-endian.

    0   4  magic "BTMS"
    4   1  format version: 1, 2 or 3
    5   1  type: 0 manifest, 1 checkpoint, 2 cells, 3 events
    6   8  the app's instance
    14     the body: JSON for a manifest or a checkpoint, and for cells

               4   counter id
               4   n, the number of cells
               4n  the length of each name
               4n  the number of hashes of each
               n   b of each: a threshold sketch holds hashes under 2^-b; else 0
               ..  the names (see cells.py), then the hashes, 8 bytes each
    ..  4  CRC-32 of all that precedes it

A record's key is its writer's 8 random bytes and an 8-byte serial number, so no two are alike.
The cells of a snapshot add 8 bytes, big-endian like the serial: the offset by which the log already
held all their hashes.

Version 2 has the same layout. Its cells can be late for all their windows, and its progress has
limits for late events. A manifest in the state topic is always marked 1, so that the workers of
version 1 can read that they must stop.

Only a record of kept events has version 3. It is laid out as one of cells, with three words for
each event in place of the hashes: its key's hash, its time and its id.
"""

import struct
import zlib
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import msgspec
import numpy as np

from bottomk.counting.cells.events import EVENT_WORDS, Events
from bottomk.counting.cells.table import PLACE, CellBatch
from bottomk.counting.state.manifest import EVENTS_VERSION, STATE_VERSION, Manifest
from bottomk.counting.state.progress import Partition, Positions, Progress
from bottomk.errors import DataError
from bottomk.records.times.zones import EARLIEST_MS, LATEST_MS
from bottomk.sketch.shape import Kind
from bottomk.sketch.texts import Texts
from bottomk_kernels.core.jit import Ints
from bottomk_kernels.sketching.buffers import NO_LIMIT

# Well under the 1,000,000 bytes that clients and brokers accept by default.
MAX_RECORD_BYTES = 512 << 10
_MAGIC = b"BTMS"
_MANIFEST, _CHECKPOINT, _CELLS, _EVENTS = range(4)
_HEADER, _CELLS_HEADER, _CHECKSUM = map(struct.Struct, ("<4sBB8s", "<II", "<I"))
_CELL_OVERHEAD = 9
_PROGRESS_PER_RECORD = 100


class PublishMarker(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a state partition's owner has published. It is written once that is acknowledged."""

    # The owner had read up to this offset, so this marker replaces those before it.
    read_to: int
    # For each counter and overlap, the first window that it has not published as final.
    first_open: dict[str, int]
    # For each counter, the first window whose cells are kept.
    first_retained: dict[str, int]
    # Where finals are being published again, the first window that is still to come.
    redo_from: dict[str, int] = {}
    # All that the records before this offset changed has been published.
    changed_to: int = 0
    # The output topic, and the options that decide what its records say.
    output: str = ""
    settings: str = ""
    # For each counter with --fill-empty, the first window that has ever had a cell.
    first_filled: dict[str, int] = {}


class Checkpoint(msgspec.Struct, frozen=True, omit_defaults=True):
    progress: tuple[tuple[Partition, Progress], ...] = ()
    published: PublishMarker | None = None
    incomplete: bool = False
    # Only in a backup: Kafka's timestamp of the oldest input record that it may lack.
    counted_until_ms: int | None = None


class CounterCells(NamedTuple):
    counter_id: int
    batch: CellBatch


class StateRecord(NamedTuple):
    """A tombstone has no value."""

    partition: int
    key: bytes
    value: bytes | None


class Writer:
    """Gives records their unique keys."""

    def __init__(self, identity: bytes) -> None:
        self._identity, self._serials = identity, count()

    def record(self, partition: int, value: bytes, since: int | None = None) -> StateRecord:
        key = self._identity + next(self._serials).to_bytes(8)
        return StateRecord(partition, key if since is None else key + since.to_bytes(8), value)

    def wrote(self, key: bytes) -> bool:
        return key.startswith(self._identity)


def held_since(key: bytes, offset: int) -> int:
    """The offset by which the log held the hashes of the record with this key and offset."""
    return min(int.from_bytes(key[16:]), offset) if len(key) == 24 else offset


def _sealed(version: int, kind: int, instance: str, *body: bytes) -> bytes:
    record = b"".join([_HEADER.pack(_MAGIC, version, kind, bytes.fromhex(instance)), *body])
    return record + _CHECKSUM.pack(zlib.crc32(record))


def encode_manifest(manifest: Manifest) -> bytes:
    return _sealed(1, _MANIFEST, manifest.instance, msgspec.json.encode(manifest))


def encode_checkpoint(instance: str, checkpoint: Checkpoint) -> bytes:
    return _sealed(STATE_VERSION, _CHECKPOINT, instance, msgspec.json.encode(checkpoint))


def progress_records(instance: str, positions: Positions) -> Iterator[bytes]:
    entries = tuple(positions.items())
    for start in range(0, len(entries), _PROGRESS_PER_RECORD):
        yield encode_checkpoint(instance, Checkpoint(entries[start : start + _PROGRESS_PER_RECORD]))


def encoded_sizes(name_bytes: Ints, hashes: Ints) -> Ints:
    """The bytes that each of some cells takes in a record."""
    return _CELL_OVERHEAD + name_bytes + 8 * hashes


def encode_cells(
    instance: str, counter_id: int, kind: Kind, batch: CellBatch, version: int = STATE_VERSION
) -> Iterator[bytes]:
    """Records of about `MAX_RECORD_BYTES` at most. A larger sketch is cut into parts."""
    yield from _encode_words(instance, counter_id, kind, batch, version, _CELLS)
    if batch.events:
        has_some = batch.events.sizes > 0
        sizes, names = EVENT_WORDS * batch.events.sizes[has_some], batch.names.take(has_some)
        words = CellBatch(names, sizes, batch.limits[has_some], batch.events.words)
        yield from _encode_words(instance, counter_id, kind, words, EVENTS_VERSION, _EVENTS)


def _encode_words(
    instance: str, counter_id: int, kind: Kind, batch: CellBatch, version: int, record_type: int
) -> Iterator[bytes]:
    piece = MAX_RECORD_BYTES // 16
    piece -= piece % EVENT_WORDS if record_type == _EVENTS else 0
    pieces = np.maximum(-(-batch.sizes // piece), 1)
    cells = np.repeat(np.arange(pieces.size), pieces)
    before = np.arange(cells.size) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    names, sizes = batch.names.take(cells), np.minimum(batch.sizes[cells] - piece * before, piece)
    halvings = 64 - np.bitwise_count(batch.limits[cells]) if kind == "threshold" else 0 * cells
    hash_bounds = np.concatenate([[0], np.cumsum(sizes)])
    byte_bounds = np.concatenate([[0], np.cumsum(encoded_sizes(names.lengths, sizes))])
    start = 0
    while start < cells.size:
        fitting = (
            int(np.searchsorted(byte_bounds, byte_bounds[start] + MAX_RECORD_BYTES, "right")) - 1
        )
        end = max(fitting, start + 1)
        own_names = names.take(slice(start, end)).packed()
        yield _sealed(
            version,
            record_type,
            instance,
            _CELLS_HEADER.pack(counter_id, end - start),
            own_names.lengths.astype("<u4").tobytes(),
            sizes[start:end].astype("<u4").tobytes(),
            halvings[start:end].astype("u1").tobytes(),
            own_names.data.tobytes(),
            batch.hashes[hash_bounds[start] : hash_bounds[end]].astype("<u8").tobytes(),
        )
        start = end


def decode(record: bytes) -> tuple[str, Manifest | Checkpoint | CounterCells]:
    """The instance that a record belongs to, and what it holds."""
    if len(record) < _HEADER.size + _CHECKSUM.size or not record.startswith(_MAGIC):
        raise DataError("it is not a bottomk state record")
    _, version, kind, instance = _HEADER.unpack_from(record)
    if version > EVENTS_VERSION:
        raise DataError(f"it has format version {version}, which needs a newer bottomk")
    sealed = memoryview(record)[: -_CHECKSUM.size]
    if _CHECKSUM.pack(zlib.crc32(sealed)) != record[-_CHECKSUM.size :]:
        raise DataError("it is damaged: the checksum does not match")
    body = sealed[_HEADER.size :]
    try:
        if not version or kind > _EVENTS or (kind == _EVENTS) != (version == EVENTS_VERSION):
            raise ValueError("the header is impossible")
        if kind in (_CELLS, _EVENTS):
            return instance.hex(), _decode_cells(body, kind == _EVENTS)
        if kind == _MANIFEST:
            return instance.hex(), msgspec.json.decode(body, type=Manifest)
        return instance.hex(), msgspec.json.decode(body, type=Checkpoint)
    except (ValueError, RecursionError, struct.error, msgspec.DecodeError) as error:
        raise DataError(f"it is damaged: {error}") from None


def _decode_cells(body: memoryview, has_events: bool) -> CounterCells:
    counter_id, cells = _CELLS_HEADER.unpack_from(body)
    at = _CELLS_HEADER.size
    lengths, sizes = np.frombuffer(body, "<u4", 2 * cells, at).astype(np.int64).reshape(2, cells)
    halvings = np.frombuffer(body, np.uint8, cells, at + 8 * cells)
    at += _CELL_OVERHEAD * cells
    name_bytes, hash_count = int(lengths.sum()), int(sizes.sum())
    if len(body) != at + name_bytes + 8 * hash_count:
        raise ValueError("its length does not match its contents")
    ends = np.cumsum(lengths)
    names = Texts(np.frombuffer(body, np.uint8, name_bytes, at), ends - lengths, ends)
    hashes = np.frombuffer(body, "<u8", hash_count, at + name_bytes).astype(np.uint64)
    batch = CellBatch(names, sizes, NO_LIMIT >> halvings, hashes)
    if has_events:
        events = Events.of_words(sizes // EVENT_WORDS, hashes)
        times_ms, hashes = events.rows["time_ms"], events.rows["hash"]
        if (sizes % EVENT_WORDS).any() or ((times_ms < EARLIEST_MS) | (times_ms > LATEST_MS)).any():
            raise ValueError("an event is impossible")
        batch = batch._replace(sizes=0 * sizes, hashes=batch.hashes[:0], events=events)
    if (lengths < PLACE.itemsize).any() or (halvings > 63).any() or not hashes.all():
        raise ValueError("a cell is impossible")
    return CounterCells(counter_id, batch)
