"""Before a worker reads anything: its topics, and agreeing with the app on what is counted."""

import logging
import secrets
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from bottomk.app.stored_state import announced_progress, own_progress, read_manifest
from bottomk.counting.plan.counters import Plan
from bottomk.counting.state.codec import Writer, decode_progress, encode_manifest
from bottomk.counting.state.manifest import InputTopic, Manifest, continued, new_manifest
from bottomk.counting.state.progress import Partition, Progress
from bottomk.errors import ConfigError, LossError
from bottomk.kafka.cluster import Cluster, Committed, Place, Topic, retrying
from bottomk.kafka.publisher import Publisher
from bottomk.records.batch import MAX_RECORD_BYTES
from bottomk.worker.options import RunOptions

log = logging.getLogger(__name__)

_STATE_CONFIG = {
    "cleanup.policy": "compact",
    # Compaction never touches the newest segment, so small ones keep a restore short.
    "segment.bytes": str(4 << 20),
    "segment.ms": "600000",
    "min.cleanable.dirty.ratio": "0.2",
    # A reader that misses a tombstone loses nothing.
    "delete.retention.ms": "60000",
}


@dataclass(frozen=True)
class StartupState:
    """What a worker found or settled at its start. If any of it changes, it must start again."""

    manifest: Manifest
    manifest_end: int
    state_topic: Topic
    layout: tuple[int, ...]
    # Progress from the state topic, read if the group lacked some commits.
    recovered: dict[Partition, Progress]
    # The counters that have counted nothing yet.
    new_counters: frozenset[str]


def prepare(
    cluster: Cluster, publisher: Publisher, options: RunOptions, plan: Plan, now_ms: int
) -> StartupState:
    app, inputs = options.app, cluster.require(options.topics)
    state_topic = _ensure_topics(cluster, options)
    settings: dict[str, Any] = {
        "topics": tuple(InputTopic(name, *inputs[name]) for name in options.topics),
        "format": options.formats.value,
        "key_format": options.formats.key,
        "state_partitions": state_topic.partitions,
    }
    wanted = new_manifest(plan, secrets.token_hex(8), **settings)
    writer = Writer(secrets.token_bytes(8))
    known_ids: set[int] | None = None
    while True:
        # Commits first: another worker writes its manifest before it commits.
        commits = retrying(lambda: cluster.commits(app.count_group, _places(inputs)))
        stored, end = read_manifest(cluster, app, options.accept_loss)
        recovered: dict[Partition, Progress] = {}
        if stored is None:
            known_ids = set()
            manifest = _first_manifest(wanted, commits, options, end)
        else:
            positions = own_progress(stored, commits)
            if len(positions) < len(_places(inputs)):
                recovered = announced_progress(cluster, app, stored)
            is_blank = not any(each.totals.counted for each in (recovered | positions).values())
            # A manifest that beat ours just now belongs to a worker that has yet to join.
            may_replace = is_blank and known_ids is None
            manifest = _next_manifest(cluster, stored, wanted, options, may_replace, now_ms)
            if known_ids is None:
                known_ids = set() if is_blank else {counter.id for counter in stored.counters}
        if manifest == stored:
            new = frozenset(each.name for each in manifest.counters if each.id not in known_ids)
            layout = tuple(inputs[name].partitions for name in options.topics)
            return StartupState(manifest, end, state_topic, layout, recovered, new)
        record = writer.record(0, encode_manifest(manifest))
        publisher.send(app.state_topic, record.value, record.key, partition=0)
        publisher.wait()


def _places(topics: dict[str, Topic]) -> list[Place]:
    return [(name, number) for name, topic in topics.items() for number in range(topic.partitions)]


def _ensure_topics(cluster: Cluster, options: RunOptions) -> Topic:
    name = options.app.state_topic
    state_topic = cluster.ensure(name, options.state_partitions, _STATE_CONFIG)
    if not cluster.is_embedded:
        policy = retrying(lambda: cluster.topic_setting(name, "cleanup.policy"))
        if policy != "compact":
            raise ConfigError(
                f"the state topic {name!r} has cleanup.policy={policy}, so its state would "
                "expire. Set cleanup.policy=compact on it, or use another --app-id."
            )
    if state_topic.partitions < 2:
        raise ConfigError(f"the state topic {name!r} needs at least 2 partitions; add some")
    cluster.ensure(options.output, -1, {"cleanup.policy": "compact"})
    if options.dead_letter:
        room = {"max.message.bytes": str(MAX_RECORD_BYTES + (1 << 20))}
        cluster.ensure(options.dead_letter, -1, room)
    return state_topic


def _first_manifest(
    wanted: Manifest, commits: dict[Place, Committed], options: RunOptions, unread_records: int
) -> Manifest:
    if not commits:
        return replace(wanted, incomplete=unread_records > 0)
    app = options.app
    ours = list(filter(None, (decode_progress(commit.metadata) for commit in commits.values())))
    if not ours:
        raise ConfigError(
            f"the consumer group {app.count_group!r} has offsets that bottomk did not commit, and "
            f"there is no state in {app.state_topic!r}. Use another --app-id, or delete the group "
            "with `bottomk reset`."
        )
    if not options.accept_loss:
        raise LossError(
            f"the app has committed offsets, but its state topic {app.state_topic!r} was deleted, "
            "so the keys before those offsets are gone"
        )
    log.warning("the state is gone; going on from the committed offsets, with incomplete output")
    same_topics = all(len(each.layout) == len(wanted.topics) for each in ours)
    return replace(
        wanted, instance=ours[0].instance if same_topics else wanted.instance, incomplete=True
    )


def _next_manifest(
    cluster: Cluster,
    stored: Manifest,
    wanted: Manifest,
    options: RunOptions,
    may_replace: bool,
    now_ms: int,
) -> Manifest:
    try:
        return continued(stored, wanted, options.drop_counters, options.accept_loss, now_ms)
    except ConfigError:
        # An app that never counted a key, after a misspelt --key say, has nothing to protect.
        if not may_replace or retrying(lambda: cluster.members(options.app.count_group)):
            raise
        return replace(wanted, generation=stored.generation + 1)
