"""What backup, restore and backfill share. Like a stage, each is a generator that yields effects.

They join no group. They agree with the workers, and with each other, through the manifest: of
those that claim a generation, the first in the log holds.
"""

from collections.abc import Generator, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from bottomk.counting.cells.table import CellBatch, homes_of
from bottomk.counting.stages.effects import Write
from bottomk.counting.state.codec import StateRecord, Writer, encode_cells, encode_manifest
from bottomk.counting.state.manifest import EVENTS_VERSION, READING, Manifest
from bottomk.errors import ConfigError
from bottomk.sketch.hashing import Hasher


class ReadManifest(NamedTuple):
    """The answer is the manifest in force, or None."""


class ReadApp(NamedTuple):
    """The answer is a `StoredApp`, read up to ends that were asked for after its manifest."""


Result = TypeVar("Result")
Effect = Write | ReadManifest | ReadApp
Transfer = Generator[Effect, Any, Result]


def propose(writer: Writer, old: Manifest | None, new: Manifest) -> Transfer[Manifest]:
    """Offer `new` as the generation after `old`. Returns what is then in force, whoever's it is."""
    new = replace(new, generation=old.generation + 1 if old else 0)
    yield Write([writer.record(0, encode_manifest(new))])
    found: Manifest | None = yield ReadManifest()
    if found is None:
        raise ConfigError("the state topic has lost its manifest; was the app reset just now?")
    return found


def cell_records(
    manifest: Manifest, hasher: Hasher, writer: Writer, name: str, batches: Iterable[CellBatch]
) -> Iterator[StateRecord]:
    """The records that put cells into one of an app's counters, each in its group's partition."""
    stored, partitions = manifest.stored(name), manifest.cell_partitions
    for batch in batches:
        homes = homes_of(batch.names, hasher, len(partitions))
        for home in np.unique(homes).tolist():
            own = batch.take(homes == home)
            for value in encode_cells(manifest.instance, stored.id, stored.definition.sketch, own):
                yield writer.record(partitions[home], value)


def check_understood(manifest: Manifest) -> None:
    if manifest.version > EVENTS_VERSION or manifest.reading > READING:
        raise ConfigError("a later release has made this app; upgrade bottomk")


def check_seed(manifest: Manifest, hasher: Hasher) -> None:
    if hasher.fingerprint.hex() != manifest.seed_fingerprint:
        raise ConfigError(
            "the app was counted with another seed; give that of its workers with --seed-file or "
            "--seed"
        )
