"""Before a worker reads anything: its topics, and agreeing with the app on what is counted."""

import logging
import secrets
from dataclasses import dataclass
from functools import partial
from typing import Any

from msgspec.structs import replace

from bottomk.app.output_topic import other_writers
from bottomk.app.stored_state import announced_progress, own_progress, read_manifest
from bottomk.app.topics import ensure_dead_letter_topic, ensure_output_topic, ensure_state_topic
from bottomk.counting.plan.counters import Plan
from bottomk.counting.state.codec import Writer, decode_progress, encode_manifest
from bottomk.counting.state.manifest import InputTopic, Manifest, continued, new_manifest
from bottomk.counting.state.progress import Partition, Progress
from bottomk.errors import ConfigError, LossError
from bottomk.kafka.admin_requests import Topic
from bottomk.kafka.cluster import Cluster, topic_places
from bottomk.kafka.commits import Committed, Place
from bottomk.kafka.errors import Denied
from bottomk.kafka.publisher import Outgoing, Publisher
from bottomk.worker.options import RunOptions

log = logging.getLogger(__name__)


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
    cluster.retrying(lambda: _check_output_topic(cluster, options))
    state_topic = ensure_state_topic(cluster, app, options.state_partitions)
    ensure_output_topic(cluster, options.output)
    if options.dead_letter:
        ensure_dead_letter_topic(cluster, options.dead_letter)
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
        commits = cluster.retrying(lambda: cluster.commits(app.count_group, topic_places(inputs)))
        stored, end = cluster.retrying(lambda: read_manifest(cluster, app, options.accept_loss))
        recovered: dict[Partition, Progress] = {}
        if stored is None:
            known_ids = set()
            manifest = _first_manifest(wanted, commits, options, end)
        else:
            positions = own_progress(stored, commits)
            if len(positions) < len(topic_places(inputs)):
                recovered = cluster.retrying(partial(announced_progress, cluster, app, stored))
            is_blank = not any(each.totals.counted for each in (recovered | positions).values())
            # A manifest that beat ours just now belongs to a worker that has yet to join.
            may_replace = is_blank and known_ids is None
            manifest = _next_manifest(cluster, stored, wanted, options, may_replace, now_ms)
            if known_ids is None:
                known_ids = set() if is_blank else {counter.id for counter in stored.counters}
        if manifest == stored:
            new = frozenset(each.name for each in manifest.counters if each.id not in known_ids)
            layout = tuple(inputs[name].partitions for name in options.topics)
            recovered = _after_offset_reset(manifest, commits, recovered, options)
            return StartupState(manifest, end, state_topic, layout, recovered, new)
        record = writer.record(0, encode_manifest(manifest))
        publisher.send(Outgoing(app.state_topic, record.value, record.key, partition=0))
        publisher.wait()


def _check_output_topic(cluster: Cluster, options: RunOptions) -> None:
    """Warn before a new app writes among records that are not its own."""
    name, manifests = options.output, (options.app.state_topic, 0)
    if cluster.is_embedded or (
        cluster.describe([options.app.state_topic]) and cluster.ends([manifests])[manifests]
    ):
        return
    try:
        others = other_writers(cluster, name, options.app)
    except Denied:
        log.info("the check for others' records in %r was skipped; it needs Read on it", name)
        return
    if others:
        log.warning(
            "the output topic %r already holds %s. If it is not meant to be shared, stop and give "
            "--output another name.",
            name,
            " and ".join(others),
        )
        options.confirm_sharing()


def _after_offset_reset(
    manifest: Manifest,
    commits: dict[Place, Committed],
    recovered: dict[Partition, Progress],
    options: RunOptions,
) -> dict[Partition, Progress]:
    """Where to resume partitions whose offsets someone else has set, as in a manual reset."""
    ours, resumed = own_progress(manifest, commits), dict(recovered)
    for (topic, number), commit in sorted(commits.items()):
        partition = Partition(options.topics.index(topic), number)
        progress = recovered.get(partition)
        if partition in ours or commit.offset == (progress.offset if progress else 0):
            continue
        change = f"the group's offset of {topic}[{number}] was reset to {commit.offset}"
        if progress and commit.offset < progress.offset:
            log.warning(
                f"{change}. That is ignored: the records up to {progress.offset} are counted, and "
                "a key cannot be taken out. To count afresh, use `bottomk reset`."
            )
        elif progress and options.accept_loss:
            log.warning(f"{change}; the output is incomplete from now on", extra={"event": "loss"})
            resumed[partition] = replace(progress, offset=commit.offset, incomplete=True)
        else:
            remedy = " To skip them and mark the output, reset it again and add --accept-loss."
            log.warning(
                f"{change}. That is ignored, since skipping records would leave the counts short."
                + (remedy if progress else "")
            )
    return resumed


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
        if not may_replace or cluster.retrying(lambda: cluster.members(options.app.count_group)):
            raise
        return replace(wanted, generation=stored.generation + 1)
