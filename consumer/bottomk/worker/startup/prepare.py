"""Before a worker reads anything: its topics, and agreeing with the app on what is counted."""

import logging
import secrets
from dataclasses import dataclass

from msgspec.structs import replace

from bottomk.app.input_topics import with_history
from bottomk.app.stored_state import own_progress
from bottomk.app.topics import ensure_dead_letter_topic, ensure_output_topic, ensure_state_topic
from bottomk.counting.plan.counters import Plan
from bottomk.counting.state.commit_metadata import check_commits_fit, decode_progress
from bottomk.counting.state.manifest import (
    READING,
    STATE_VERSION,
    Consent,
    InputTopic,
    Manifest,
    as_stored,
    closed_to_version_1,
    continued,
    new_manifest,
)
from bottomk.counting.state.progress import Partition, Progress, widest
from bottomk.errors import ConfigError, LossError
from bottomk.kafka.admin_requests import Topic
from bottomk.kafka.cluster import topic_places
from bottomk.kafka.commits import Committed, Place
from bottomk.wall_clock import now_ms
from bottomk.worker.options import RunOptions
from bottomk.worker.startup.kept_counters import with_kept_counters
from bottomk.worker.startup.offset_reset import after_offset_reset
from bottomk.worker.startup.output_check import check_output_topic
from bottomk.worker.startup.state_access import StateAccess
from bottomk.worker.startup.upgrade import Upgrade

log = logging.getLogger(__name__)

RESTORE_HINT = " (`bottomk restore` can bring the app back from a backup)"


@dataclass(frozen=True)
class StartupState:
    """What a worker found or settled at its start. If any of it changes, it must start again."""

    plan: Plan
    manifest: Manifest
    manifest_end: int
    state_topic: Topic
    output_topic: Topic
    layout: tuple[int, ...]
    # Progress from the state topic, read if the group lacked some commits.
    recovered: dict[Partition, Progress]
    # The counters that have counted nothing yet.
    new_counters: frozenset[str]
    # Those that are in the plan only through --keep-counters.
    kept_counters: frozenset[str]


def prepare(
    access: StateAccess, options: RunOptions, plan: Plan, was_running: bool = False
) -> StartupState:
    """`was_running` says that this process has been reading the app's topics until just now."""
    cluster, app = access.cluster, options.app
    cluster.retrying(lambda: check_output_topic(cluster, options, plan))
    state_topic = ensure_state_topic(cluster, app, options.state_partitions)
    output_topic = ensure_output_topic(cluster, options.output)
    if options.dead_letter:
        ensure_dead_letter_topic(cluster, options.dead_letter)
    agreement = _Agreement(access, options, plan, state_topic, output_topic, was_running)
    while not isinstance(outcome := agreement.look(), StartupState):
        if outcome:
            access.write(outcome)
    return outcome


class _Agreement:
    """Brings the app's manifest into line with this worker's options, or says why it cannot."""

    def __init__(
        self,
        access: StateAccess,
        options: RunOptions,
        plan: Plan,
        state: Topic,
        output: Topic,
        was_running: bool,
    ) -> None:
        self._access, self._cluster = access, access.cluster
        self._options, self._plan = options, plan
        self._state_topic, self._output_topic, self._was_running = state, output, was_running
        self._upgrade = Upgrade(access)
        # The ids of the counters that had counted something at the first look.
        self._known_ids: set[int] | None = None

    def look(self) -> StartupState | Manifest | None:
        """A manifest is to be written before the next look. None only asks for another."""
        cluster, options, app = self._cluster, self._options, self._options.app
        stored, end = self._access.manifest(options.accept_loss)
        plan = with_kept_counters(self._plan, stored, options) if stored else self._plan
        inputs = options.selection.resolve(cluster, stored.inputs if stored else ())
        check_commits_fit(plan, tuple(topic.partitions for topic in inputs.values()))
        places = topic_places(inputs)
        commits = cluster.retrying(lambda: cluster.commits(app.count_group, places))
        if stored is None:
            self._known_ids = set()
            # Another worker may have written its manifest, and committed, since ours was read.
            if commits and self._access.manifest(True)[0]:
                return None
            return self._first_manifest(inputs, commits, has_damaged_manifest=end > 0)

        positions, recovered = own_progress(stored, commits), {}
        if len(positions) < len(places) or stored.inputs.keys() - inputs.keys():
            recovered = self._access.progress(stored)
        has_counted = any(each.totals.counted for each in (recovered | positions).values())
        is_blank = not (has_counted or stored.is_loaded)
        # A manifest that beat ours just now belongs to a worker that has yet to join.
        may_replace = is_blank and self._known_ids is None
        if self._known_ids is None:
            self._known_ids = set() if is_blank else {counter.id for counter in stored.counters}
        try:
            manifest = self._continued(stored, plan, inputs, recovered)
        except ConfigError:
            # An app that never counted a key, after a misspelt --key say, has nothing to protect.
            if not may_replace or cluster.retrying(lambda: cluster.members(app.count_group)):
                raise
            return replace(self._new_app(inputs), generation=stored.generation + 1)
        if stored.version < STATE_VERSION:
            return self._upgrade.next_manifest(stored)
        if manifest != stored:
            return manifest

        named = frozenset(each.name for each in self._plan.counters)
        new = frozenset(name for name in named if stored.stored(name).id not in self._known_ids)
        if kept := frozenset(each.name for each in plan.counters) - named:
            log.warning(
                "counting %s as stored, with no window expiring, until the options name it again "
                "or --drop-counter discards it",
                ", ".join(sorted({repr(name.partition("/")[0]) for name in kept})),
                extra={"event": "kept_counters"},
            )
        layout = tuple(
            0 if each.dropped else inputs[each.name].partitions for each in stored.topics
        )
        recovered = {at: each for at, each in recovered.items() if layout[at.topic]}
        recovered = after_offset_reset(stored, commits, recovered, options)
        plan, warnings = as_stored(plan, stored)
        for warning in warnings:
            log.warning(warning, extra={"event": "stored_definition"})
        return StartupState(
            plan, stored, end, self._state_topic, self._output_topic, layout, recovered, new, kept
        )

    def _wanted(self, inputs: dict[str, Topic], plan: Plan) -> Manifest:
        formats = self._options.formats
        manifest = new_manifest(
            plan,
            secrets.token_hex(8),
            topics=tuple(InputTopic(name, *topic) for name, topic in inputs.items()),
            format=formats.stored,
            key_format=formats.key,
            state_partitions=self._state_topic.partitions,
            version=STATE_VERSION,
            reading=READING,
        )
        return closed_to_version_1(manifest)

    def _new_app(self, inputs: dict[str, Topic]) -> Manifest:
        cluster, start_at = self._cluster, self._options.start_at
        started_ms = {"earliest": None, "latest": now_ms()}.get(str(start_at), start_at)
        return replace(
            self._wanted(inputs, self._plan),
            topics=cluster.retrying(lambda: with_history(cluster, inputs, start_at)),
            history_records=self._options.history_records,
            started_ms=started_ms,
        )

    def _first_manifest(
        self, inputs: dict[str, Topic], commits: dict[Place, Committed], has_damaged_manifest: bool
    ) -> Manifest:
        if not commits:
            return replace(self._new_app(inputs), incomplete=has_damaged_manifest)
        app, wanted = self._options.app, self._wanted(inputs, self._plan)
        ours = list(filter(None, (decode_progress(each.metadata) for each in commits.values())))
        if not ours:
            raise ConfigError(
                f"the consumer group {app.count_group!r} has offsets that bottomk did not commit, "
                f"and there is no state in {app.state_topic!r}. Use another --app-id, or delete "
                "the group with `bottomk reset`."
            )
        if not self._options.accept_loss:
            raise LossError(
                f"the app has committed offsets, but its state topic {app.state_topic!r} was "
                f"deleted, so the keys before those offsets are gone{RESTORE_HINT}"
            )
        log.warning(
            "the state is gone; going on from the committed offsets, with incomplete output"
        )
        layout = tuple(topic.partitions for topic in inputs.values())
        same_topics = all(widest([each.layout, layout]) == layout for each in ours)
        instance = ours[0].instance if same_topics else wanted.instance
        return replace(wanted, instance=instance, incomplete=True)

    def _continued(
        self,
        stored: Manifest,
        plan: Plan,
        inputs: dict[str, Topic],
        announced: dict[Partition, Progress],
    ) -> Manifest:
        options, deleted, is_lost = self._options, [], False
        for name, place in stored.inputs.items():
            if name in inputs or not options.selection.matches(name):
                continue
            deleted.append(name)
            lags = [each.lag for at, each in announced.items() if at.topic == place]
            if self._was_running and lags and not any(lags):
                log.warning("the topic %r was deleted after it had been read to its end", name)
            elif not (is_lost := options.accept_loss):
                raise LossError(
                    f"the input topic {name!r} was deleted, and may have held records that were "
                    f"never counted. If it did not, add --drop-topic {name}"
                )
        consent = Consent(
            options.drop_counters, [*options.drop_topics, *deleted], options.accept_loss
        )
        wanted = self._wanted(inputs, as_stored(plan, stored)[0])
        manifest = continued(stored, wanted, consent, now_ms())
        return replace(manifest, incomplete=True) if is_lost else manifest
