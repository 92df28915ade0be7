"""What an app counts, as agreed among its workers.

Manifests are the only records of state partition 0. Of those that claim a generation, the first
in the log holds, and the highest generation is in force. A worker stops when one appears that
is not its own, so state from different settings never mixes.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import msgspec
from msgspec.structs import replace

from bottomk.counting.plan.counters import Counter, Definition, Plan
from bottomk.counting.plan.durations import format_duration
from bottomk.errors import ConfigError, LossError


class StoredCounter(msgspec.Struct, frozen=True, omit_defaults=True):
    id: int
    name: str
    definition: Definition
    delta: float
    # When it was added, unless it is as old as the app.
    since_ms: int | None = None

    def counter(self) -> Counter:
        return Counter(self.name, self.definition, self.delta, published="/" not in self.name)


def is_known_id(topic_id: str) -> bool:
    """Brokers before Kafka 2.8, and some that only speak its protocol, report all zero bits."""
    return bool(topic_id.strip("A="))


def is_recreated(old_id: str, new_id: str) -> bool:
    return old_id != new_id and is_known_id(old_id) and is_known_id(new_id)


class InputTopic(msgspec.Struct, frozen=True, omit_defaults=True):
    name: str
    id: str
    # As many as it had when the app began.
    partitions: int
    # The manifest's inputs_version when the topic was found to be recreated.
    version: int = 0


class Manifest(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    # 16 hex digits that tell this app's records and commits from an earlier one's.
    instance: str
    seed_fingerprint: str
    counters: tuple[StoredCounter, ...]
    next_id: int
    generation: int = 0
    topics: tuple[InputTopic, ...] = ()
    format: str = ""
    key_format: str = ""
    state_partitions: int = 0
    incomplete: bool = False

    @property
    def inputs_version(self) -> int:
        return max((topic.version for topic in self.topics), default=0)

    @property
    def cell_partitions(self) -> range:
        return range(1, self.state_partitions)

    def stored(self, name: str) -> StoredCounter:
        return next(counter for counter in self.counters if counter.name == name)


def new_manifest(plan: Plan, instance: str, **inputs: Any) -> Manifest:
    counters = tuple(
        StoredCounter(id, counter.name, counter.definition, counter.delta)
        for id, counter in enumerate(plan.counters)
    )
    return Manifest(
        instance=instance,
        seed_fingerprint=plan.hasher.fingerprint.hex(),
        counters=counters,
        next_id=len(counters),
        **inputs,
    )


def in_force(log: Iterable[Manifest]) -> Manifest | None:
    return max(log, key=lambda manifest: manifest.generation, default=None)


def continued(
    stored: Manifest, wanted: Manifest, droppable: Collection[str], accept_loss: bool, now_ms: int
) -> Manifest:
    """`stored`, or its next generation where `wanted` adds counters or drops droppable ones."""
    _check_same_app(stored, wanted)
    ours = {counter.name: counter for counter in wanted.counters}
    kept = []
    for old in stored.counters:
        new = ours.get(old.name)
        if new and new.definition == old.definition:
            kept.append(old)
            del ours[old.name]
        elif (name := old.name.partition("/")[0]) not in droppable:
            change = f"has {_differences(old.definition, new.definition)}" if new else "is missing"
            raise ConfigError(
                f"this app id has state for the counter {old.name!r}, which now {change}. Restore "
                f"the old options, use another --app-id, or discard that state with "
                f"--drop-counter {name}."
            )
    added = [
        replace(counter, id=id, since_ms=now_ms)
        for id, counter in enumerate(ours.values(), stored.next_id)
    ]
    result = replace(stored, counters=(*kept, *added), next_id=stored.next_id + len(added))
    result = _with_topics(result, {topic.name: topic.id for topic in wanted.topics}, accept_loss)
    return stored if result == stored else replace(result, generation=stored.generation + 1)


def _with_topics(manifest: Manifest, ids: Mapping[str, str], accept_loss: bool) -> Manifest:
    topics, incomplete = [], manifest.incomplete
    for topic in manifest.topics:
        found = ids[topic.name]
        if not is_recreated(topic.id, found):
            # An upgraded broker gives the topic an id, which is worth remembering.
            topics.append(replace(topic, id=found) if is_known_id(found) else topic)
        elif accept_loss:
            topics.append(InputTopic(topic.name, found, 0, manifest.inputs_version + 1))
            incomplete = True
        else:
            raise LossError(
                f"the input topic {topic.name!r} was deleted and created again, and may have held "
                "records that were never counted"
            )
    return replace(manifest, topics=tuple(topics), incomplete=incomplete)


def _check_same_app(stored: Manifest, wanted: Manifest) -> None:
    def settings(manifest: Manifest) -> dict[str, object]:
        return {
            "seed (by fingerprint)": manifest.seed_fingerprint,
            "topics": [topic.name for topic in manifest.topics],
            "format": manifest.format,
            "key format": manifest.key_format,
            "number of state partitions": manifest.state_partitions,
        }

    for (name, old), new in zip(settings(stored).items(), settings(wanted).values(), strict=True):
        if old != new:
            raise ConfigError(
                f"this app id was started with another {name}: {old}, and now {new}. Restore it, "
                "use another --app-id, or start afresh with `bottomk reset`."
            )


def _differences(old: Definition, new: Definition) -> str:
    def shown(field: str, definition: Definition) -> str:
        value = getattr(definition, field)
        if field == "grace_ms" and value is not None:
            return format_duration(value)
        return (", ".join(value) if isinstance(value, tuple) else str(value or "")) or "none"

    return " and ".join(
        f"{field.removesuffix('_ms')} = {shown(field, new)} (was {shown(field, old)})"
        for field in old.__struct_fields__
        if getattr(old, field) != getattr(new, field)
    )
