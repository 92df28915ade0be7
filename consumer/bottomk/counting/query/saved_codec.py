"""A saved file: state records in a frame that shows whether all are there. Little-endian.

0   4  magic "BTMF"
4   1  format version: 1, or 2 if it has late cells, a start time or a calendar that 1 lacks;
       3 for a backup
5      records (see state/codec.py), each behind its length in 4 bytes:
       a manifest, then cells. A backup has the app's own manifest, and then a checkpoint.
..  4  zero
..  4  the number of records
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from bottomk.counting.cells.storage import Storage
from bottomk.counting.query.counter_state import (
    CounterState,
    CounterStates,
    NeedsOf,
    counter_states_of,
    reading_plan,
    wanted_by,
)
from bottomk.counting.state.backup import Backup
from bottomk.counting.state.codec import (
    Checkpoint,
    CounterCells,
    decode,
    encode_cells,
    encode_checkpoint,
    encode_manifest,
)
from bottomk.counting.state.manifest import Manifest, StoredCounter
from bottomk.counting.state.partition_state import PartitionState
from bottomk.errors import ConfigError, DataError

_MAGIC, _VERSION, _BACKUP_VERSION = b"BTMF", 2, 3
_LENGTH = struct.Struct("<I")
_MAX_RECORD_BYTES = 16 << 20
_NO_APP = "00" * 8


def encode_saved(counter_states: Sequence[CounterState]) -> Iterator[bytes]:
    """All must have one seed."""
    version = _VERSION if any(map(_needs_version_2, counter_states)) else 1
    return _frame(version, _records(counter_states, version))


def encode_backup(backup: Backup) -> Iterator[bytes]:
    manifest = backup.manifest
    head = encode_manifest(manifest), encode_checkpoint(manifest.instance, backup.checkpoint)
    cells = (
        record
        for stored in manifest.counters
        for batch in backup.stores[stored.name].export()
        for record in encode_cells(manifest.instance, stored.id, stored.definition.sketch, batch)
    )
    return _frame(_BACKUP_VERSION, chain(head, cells))


def _frame(version: int, records: Iterator[bytes]) -> Iterator[bytes]:
    yield _MAGIC + bytes([version])
    count = 0
    for record in records:
        yield _LENGTH.pack(len(record)) + record
        count += 1
    yield _LENGTH.pack(0) + _LENGTH.pack(count)


def _needs_version_2(state: CounterState) -> bool:
    own = state.counter.definition
    has_new_calendar = bool(own.cumulate or own.window_offset_ms)
    return has_new_calendar or state.started_ms is not None or state.store.has_late_cells


def _records(counter_states: Sequence[CounterState], version: int) -> Iterator[bytes]:
    counters = tuple(
        StoredCounter(id, own.name, own.definition, own.delta, counter_state.since_ms)
        for id, counter_state in enumerate(counter_states)
        for own in [counter_state.counter]
    )
    yield encode_manifest(
        Manifest(
            instance=_NO_APP,
            seed_fingerprint=counter_states[0].seed_fingerprint,
            counters=counters,
            next_id=len(counters),
            started_ms=max(
                filter(None, (each.started_ms for each in counter_states)), default=None
            ),
            version=version,
            incomplete=any(counter_state.incomplete for counter_state in counter_states),
        )
    )
    for id, counter_state in enumerate(counter_states):
        for batch in counter_state.store.export():
            yield from encode_cells(_NO_APP, id, counter_state.counter.shape.kind, batch, version)


class Saved(NamedTuple):
    """What a saved file holds."""

    counter_states: CounterStates
    backup: Backup | None = None


def is_saved(path: Path) -> bool:
    """A pipe is not looked into, since that would use up its first bytes."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(_MAGIC)) == _MAGIC
    return False


def read_saved(
    path: Path,
    storage: Storage | None = None,
    needs_of: NeedsOf | None = None,
    on_read: Callable[[int], None] = lambda _: None,
) -> CounterStates:
    """`on_read` is told the number of bytes of each read."""
    return read_whole(path, storage, needs_of, on_read).counter_states


def read_whole(
    path: Path,
    storage: Storage | None = None,
    needs_of: NeedsOf | None = None,
    on_read: Callable[[int], None] = lambda _: None,
) -> Saved:
    def read(size: int) -> bytes:
        on_read(len(data := file.read(size)))
        return data

    try:
        with path.open("rb") as file:
            return decode_whole(read, storage, needs_of)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except DataError as cause:
        raise DataError(f"cannot read {path}: {cause}") from None


def decode_saved(
    read: Callable[[int], bytes], storage: Storage | None = None, needs_of: NeedsOf | None = None
) -> CounterStates:
    return decode_whole(read, storage, needs_of).counter_states


def decode_whole(
    read: Callable[[int], bytes], storage: Storage | None = None, needs_of: NeedsOf | None = None
) -> Saved:
    """`read` gives the next so many bytes, or fewer at the end.

    Every checksum is checked, but only the hashes that are needed are kept.
    """
    if read(len(_MAGIC)) != _MAGIC:
        raise DataError("it is not a saved file; make one with `bottomk count --save` or `backup`")
    if (version := read(1) or b"\1")[0] not in (1, _VERSION, _BACKUP_VERSION):
        raise DataError(f"it has format version {version[0]}, which needs a newer bottomk")
    contents = (decode(record)[1] for record in _framed(read))
    if not isinstance(manifest := next(contents, None), Manifest):
        raise DataError("it is damaged: it does not begin with a manifest")
    checkpoint = None
    if version[0] == _BACKUP_VERSION:
        if not isinstance(second := next(contents, None), Checkpoint):
            raise DataError("it is damaged: it has no checkpoint")
        checkpoint = second
    elif manifest.version != version[0]:
        raise DataError("it is damaged: its manifest has another version")
    try:
        plan = reading_plan(manifest)
    except ConfigError as error:
        raise DataError(f"its counters cannot be read: {error}") from None
    published = [counter for counter in plan.counters if counter.published]
    wanted = wanted_by(needs_of(published)) if needs_of else None
    cells = (storage or Storage()).scratch(plan.counters, plan.hasher, wanted)
    stores = {stored.id: cells.stores[stored.name] for stored in manifest.counters}
    for content in contents:
        if not isinstance(content, CounterCells) or content.counter_id not in stores:
            raise DataError("it is damaged: a record belongs to none of its counters")
        stores[content.counter_id].merge(content.batch)
    if checkpoint:
        state = PartitionState(plan, manifest, cells)
        state.read_checkpoint(0, checkpoint)
        state.expire()
        backup = Backup(manifest, checkpoint, cells.stores)
        return Saved(counter_states_of([state], manifest), backup)
    states = {
        stored.name: CounterState(
            stores[stored.id],
            manifest.seed_fingerprint,
            since_ms=stored.since_ms,
            incomplete=manifest.incomplete,
            started_ms=manifest.started_ms,
        )
        for stored in manifest.counters
    }
    return Saved(states)


def _framed(read: Callable[[int], bytes]) -> Iterator[bytes]:
    def take(size: int) -> bytes:
        if size > _MAX_RECORD_BYTES:
            raise DataError("it is damaged: a record is impossibly long")
        if len(data := read(size)) < size:
            raise DataError("it is cut short")
        return data

    count = 0
    while size := _LENGTH.unpack(take(_LENGTH.size))[0]:
        yield take(size)
        count += 1
    if take(_LENGTH.size) != _LENGTH.pack(count) or read(1):
        raise DataError("it is damaged: its end does not match its records")
