"""What an app counts, as agreed among its workers.

Manifests are the only records of state partition 0. Of those that claim a generation, the first
in the log holds, and the highest generation is in force. A worker stops when one appears that
is not its own, so state from different settings never mixes.
"""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from bottomk.counting.plan.counters import Counter, Definition, Plan
from bottomk.counting.plan.durations import format_duration
from bottomk.counting.state.progress import Partition
from bottomk.errors import ConfigError, LossError

STATE_VERSION = 2
# Of an app that has kept events. An earlier release would count on without them, so it must stop.
EVENTS_VERSION = 3
READING = 2
# Added to `format`. A worker of state version 1 then stops, and shows this as the reason.
_NEWER = " (with state version 2, which needs a newer bottomk)"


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
    # For each of those partitions, where the app began to read, and where its history ends.
    starts: tuple[int, ...] = ()
    ends: tuple[int, ...] = ()
    # A topic that was given up keeps its place, since progress refers to topics by that.
    dropped: bool = False


class HeldWindows(msgspec.Struct, frozen=True, omit_defaults=True):
    """The windows of one counter that a backfill adds to. Ranges include both their ends."""

    first: int
    last: int
    # Once it has decided: the first window that it adds to, and those for which it comes late.
    first_kept: int | None = None
    published: tuple[tuple[int, int], ...] = ()


class Backfill(msgspec.Struct, frozen=True, omit_defaults=True):
    """A backfill that has begun. Until it ends, its windows get no finals and do not expire."""

    # Of its cells, so that another run with the same ones can finish it.
    digest: str
    # That of the manifest which began it.
    generation: int
    # By counter id.
    windows: dict[str, HeldWindows] = {}
    # Of one that counts the input topics: where they ended, so that a rerun has the same cells.
    input_ends: dict[str, tuple[int, ...]] = {}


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
    version: int = 1
    # At least so many records of history may come in any order.
    history_records: int = 0
    # The app did not start at the earliest offsets, but at this time.
    started_ms: int | None = None
    # By counter id, the first window that had not expired when the app left version 1.
    first_kept: dict[str, int] = {}
    # How records become keys and groups: 1 is as in releases 1 and 2. It holds for counters that
    # are added later too, so that the keys of any two can be compared.
    reading: int = 1
    # Set in the manifest that a restore begins with. There is no app until the next one.
    is_restoring: bool = False
    backfills: tuple[Backfill, ...] = ()
    # How many restores and backfills have ended. After each, all results are published again.
    loads: int = 0

    @property
    def value_format(self) -> str:
        return self.format.removesuffix(_NEWER)

    @property
    def is_loaded(self) -> bool:
        """Whether it may hold cells that no worker has counted."""
        return bool(self.loads or self.backfills)

    @property
    def is_legacy(self) -> bool:
        return self.reading < READING

    @property
    def inputs(self) -> dict[str, int]:
        """The topics that the app reads, and the place of each in `topics`."""
        return {topic.name: at for at, topic in enumerate(self.topics) if not topic.dropped}

    @property
    def dropped_topics(self) -> set[int]:
        return {at for at, topic in enumerate(self.topics) if topic.dropped}

    def history_end(self, partition: Partition) -> int:
        topic = self.topics[partition.topic]
        has_history = self.history_records and partition.number < len(topic.ends)
        return topic.ends[partition.number] if has_history and not topic.dropped else 0

    def history_share(self, partition: Partition) -> int:
        """A partition's part of `history_records`, in proportion to its history. At least 1."""
        if not self.history_end(partition):
            return 1
        topic = self.topics[partition.topic]
        own = topic.ends[partition.number] - topic.starts[partition.number]
        total = sum(sum(each.ends) - sum(each.starts) for each in self.topics)
        return max(-(-self.history_records * own // max(total, 1)), 1)

    def id_of(self, counter: Counter) -> str:
        """A counter's key in progress and in markers."""
        return str(self.stored(counter.name).id)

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
        StoredCounter(id, counter.name, replace(counter.definition, legacy=False), counter.delta)
        for id, counter in enumerate(plan.counters)
    )
    manifest = Manifest(
        instance=instance,
        seed_fingerprint=plan.hasher.fingerprint.hex(),
        counters=counters,
        next_id=len(counters),
        **inputs,
    )
    return replace(manifest, version=EVENTS_VERSION) if plan.keeps_events else manifest


def as_stored(plan: Plan, manifest: Manifest) -> tuple[Plan, list[str]]:
    """The plan with the meaning that an app from an earlier release has given it, and warnings."""
    if not manifest.is_legacy:
        return plan, []
    stored = {counter.name: counter.definition for counter in manifest.counters}
    counters, warnings = {}, []
    for counter in plan.counters:
        definition = counter.definition
        if counter.former and counter.former.definition == stored.get(counter.name):
            definition = counter.former.definition
            warnings.append(counter.former.warning)
        counters[counter.name] = dataclasses.replace(
            counter, definition=replace(definition, legacy=True)
        )
    comparisons = tuple(
        dataclasses.replace(each, a=counters[each.a.name], b=counters[each.b.name])
        for each in plan.comparisons
    )
    adopted = dataclasses.replace(plan, counters=tuple(counters.values()), comparisons=comparisons)
    return adopted, list(dict.fromkeys(warnings))


def closed_to_version_1(manifest: Manifest) -> Manifest:
    return replace(manifest, format=manifest.value_format + _NEWER)


def in_force(log: Iterable[Manifest]) -> Manifest | None:
    return max(log, key=lambda manifest: manifest.generation, default=None)


class Consent(NamedTuple):
    """What the user has agreed to give up."""

    counters: Collection[str] = ()
    topics: Collection[str] = ()
    loss: bool = False


def continued(stored: Manifest, wanted: Manifest, consent: Consent, now_ms: int) -> Manifest:
    """`stored`, or its next generation if `wanted` adds or drops counters or topics."""
    _check_same_app(stored, wanted)
    ours = {counter.name: counter for counter in wanted.counters}
    kept = []
    for old in stored.counters:
        new = ours.get(old.name)
        if new and new.definition == old.definition:
            kept.append(old)
            del ours[old.name]
        elif (name := old.name.partition("/")[0]) not in consent.counters:
            change = f"has {differences(old.definition, new.definition)}" if new else "is missing"
            keep = "" if new else "go on counting it as it is stored with --keep-counters, "
            raise ConfigError(
                f"this app id has state for the counter {old.name!r}, which now {change}. Restore "
                f"the old options, {keep}use another --app-id, or discard that state with "
                f"--drop-counter {name}."
            )
    added = [
        replace(counter, id=id, since_ms=now_ms)
        for id, counter in enumerate(ours.values(), stored.next_id)
    ]
    result = replace(stored, counters=(*kept, *added), next_id=stored.next_id + len(added))
    if stored.version == STATE_VERSION:
        result = replace(result, version=max(STATE_VERSION, wanted.version))
    result = _with_topics(result, {topic.name: topic.id for topic in wanted.topics}, consent)
    return stored if result == stored else replace(result, generation=stored.generation + 1)


def _with_topics(manifest: Manifest, ids: Mapping[str, str], consent: Consent) -> Manifest:
    if not ids.keys() & manifest.inputs.keys():
        # New topics learn from the old ones which windows have closed.
        raise ConfigError(
            f"this app id was started with the topics {list(manifest.inputs)}, and now has "
            f"{list(ids)}. Keep one of the old topics until the new ones have joined, use another "
            "--app-id, or start afresh with `bottomk reset`."
        )
    topics, incomplete = [], manifest.incomplete
    for topic in manifest.topics:
        if topic.dropped or (topic.name not in ids and topic.name in consent.topics):
            topics.append(replace(topic, dropped=True))
            continue
        if (found := ids.get(topic.name)) is None:
            raise ConfigError(
                f"this app id reads the topic {topic.name!r}, which is now left out or gone. Add "
                "it to --topic, use another --app-id, or give it up with "
                f"--drop-topic {topic.name}."
            )
        if not is_recreated(topic.id, found):
            # An upgraded broker gives the topic an id, which is worth remembering.
            topics.append(replace(topic, id=found) if is_known_id(found) else topic)
        elif consent.loss:
            topics.append(InputTopic(topic.name, found, 0, manifest.inputs_version + 1))
            incomplete = True
        else:
            raise LossError(
                f"the input topic {topic.name!r} was deleted and created again, and may have held "
                "records that were never counted"
            )
    topics += [InputTopic(name, id, 0) for name, id in ids.items() if name not in manifest.inputs]
    return replace(manifest, topics=tuple(topics), incomplete=incomplete)


def _check_same_app(stored: Manifest, wanted: Manifest) -> None:
    if stored.version > EVENTS_VERSION:
        raise ConfigError(f"this app has state version {stored.version}; upgrade bottomk")
    if stored.reading > READING:
        raise ConfigError("this app reads records as a later release does; upgrade bottomk")

    def settings(manifest: Manifest) -> dict[str, object]:
        return {
            "seed (by fingerprint)": manifest.seed_fingerprint,
            "format": manifest.value_format,
            "key format": manifest.key_format,
            "number of state partitions": manifest.state_partitions,
        }

    for (name, old), new in zip(settings(stored).items(), settings(wanted).values(), strict=True):
        if old != new:
            raise ConfigError(
                f"this app id was started with another {name}: {old}, and now {new}. Restore it, "
                "use another --app-id, or start afresh with `bottomk reset`."
            )


def differences(old: Definition, new: Definition) -> str:
    def shown(field: str, definition: Definition) -> str:
        value = getattr(definition, field)
        if field.endswith("_ms") and value is not None:
            return format_duration(value)
        return (", ".join(value) if isinstance(value, tuple) else str(value or "")) or "none"

    return " and ".join(
        f"{field.removesuffix('_ms')} = {shown(field, new)} (was {shown(field, old)})"
        for field in old.__struct_fields__
        if getattr(old, field) != getattr(new, field)
    )
