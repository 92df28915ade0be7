"""What is stored of an app, as `bottomk describe` shows it. The fields are only ever added to."""

import logging
from collections import Counter as Tally
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

import msgspec

from bottomk.app.names import App
from bottomk.app.resetting import running_workers
from bottomk.app.state_commits import decode_state_commit
from bottomk.app.stored_state import announced_progress, own_progress, read_any_manifest, unreadable
from bottomk.counting.cells.storage import Storage
from bottomk.counting.cells.totals import Totals
from bottomk.counting.plan.calendar import BEFORE_ALL
from bottomk.counting.query.counter_state import reading_plan, wanted_by
from bottomk.counting.results.records import iso_time
from bottomk.counting.state.codec import CounterCells
from bottomk.counting.state.manifest import Manifest, StoredCounter, is_recreated
from bottomk.counting.state.partition_state import PartitionState
from bottomk.counting.state.progress import Partition, Positions
from bottomk.errors import ConfigError, DataError, LossError
from bottomk.kafka.cluster import Cluster, topic_places
from bottomk.kafka.errors import Denied
from bottomk.kafka.scanning import from_beginning, read_to_end

log = logging.getLogger(__name__)

Description = dict[str, Any]


def list_apps(cluster: Cluster) -> Iterator[Description]:
    """The summary of each app whose state topic may be read."""
    for name in sorted(cluster.retrying(cluster.topic_names)):
        if (id := name.removesuffix("-state")) in (name, ""):
            continue
        try:
            if found := cluster.retrying(partial(_summary_if_app, cluster, App(id))):
                yield found
        except (ConfigError, Denied, LossError) as cause:
            log.warning("%r is left out: %s", name, getattr(cause, "cause", cause))


def _summary_if_app(cluster: Cluster, app: App) -> Description | None:
    try:
        manifest, _ = read_any_manifest(cluster, app)
    except LossError:
        # Another program's topic is given up at its first record.
        if _outputs(cluster, app):
            raise
        return None
    return _summary(cluster, app, manifest) if manifest else None


def describe_app(cluster: Cluster, app: App) -> Description:
    """The summary, and what only the whole state topic can tell."""
    cluster.require([app.state_topic])
    return cluster.retrying(lambda: _describe(cluster, app))


def _describe(cluster: Cluster, app: App) -> Description:
    problems = []
    try:
        manifest, _ = read_any_manifest(cluster, app)
    except LossError as loss:
        if not (manifest := read_any_manifest(cluster, app, accept_loss=True)[0]):
            raise
        problems.append(loss.cause)
    if manifest is None:
        raise ConfigError(f"the app {app.id!r} has stored nothing yet")
    found, plan = _summary(cluster, app, manifest), reading_plan(manifest)
    with closing(Storage().scratch(plan.counters, plan.hasher, wanted_by([]))) as cells:
        states = {at: PartitionState(plan, manifest, cells) for at in manifest.cell_partitions}
        sizes = _read_state(cluster, app, states, problems)
        for each, stored in zip(found["counters"], manifest.counters, strict=True):
            each |= _cells(stored, list(states.values())) | {"bytes": sizes[stored.id]}
    if any(state.bookmark.damaged for state in states.values()):
        problems.append("damaged state was passed over with --accept-loss")
    found["state"]["bytes"] = sizes.total()
    found["problems"] += problems
    return found


def _summary(cluster: Cluster, app: App, manifest: Manifest) -> Description:
    # First, since it names a missing ACL on a group, where asking for commits only times out.
    workers = running_workers(cluster, app)
    inputs, totals, problems = _inputs(cluster, app, manifest)
    if manifest.incomplete:
        problems.append("data was lost, so the output is marked incomplete")
    if manifest.is_restoring:
        problems.append("a restore has not ended; if it was cut off, run it again")
    if manifest.backfills:
        problems.append("a backfill has not ended, so finals wait; if it was cut off, run it again")
    return {
        "app_id": app.id,
        "workers": workers,
        "inputs": inputs,
        "outputs": _outputs(cluster, app),
        "started": _time(manifest.started_ms),
        "totals": msgspec.structs.asdict(totals),
        "counters": [
            {
                "name": each.name,
                "definition": msgspec.to_builtins(each.definition),
                "since": _time(each.since_ms),
            }
            for each in manifest.counters
        ],
        "format": manifest.value_format,
        "key_format": manifest.key_format,
        "seed_fingerprint": manifest.seed_fingerprint,
        "state": {
            "topic": app.state_topic,
            "partitions": manifest.state_partitions,
            "version": manifest.version,
            "reading": manifest.reading,
            "generation": manifest.generation,
        },
        "problems": problems,
    }


def _outputs(cluster: Cluster, app: App) -> list[str]:
    places = topic_places(cluster.describe([app.state_topic]))
    commits = cluster.commits(app.merge_group, places).values() if places else ()
    notes = filter(None, (decode_state_commit(each.metadata) for each in commits))
    return sorted({each.output for each in notes if each.output})


def _inputs(
    cluster: Cluster, app: App, manifest: Manifest
) -> tuple[list[Description], Totals, list[str]]:
    """Each input topic with its lag, the totals of all, and what is wrong with them."""
    found = cluster.find(manifest.inputs)
    places = topic_places(found)
    positions: Positions = own_progress(manifest, cluster.commits(app.count_group, places))
    if len(positions) < len(places) or len(found) < len(manifest.topics):
        positions = announced_progress(cluster, app, manifest) | dict(positions)
    starts, ends = cluster.starts(places), cluster.ends(places, stable=True)
    inputs, problems = list[Description](), []
    for name, place in manifest.inputs.items():
        stored, topic = manifest.topics[place], found.get(name)
        if topic is None or is_recreated(stored.id, topic.id):
            problems.append(
                f"the input topic {name!r} was deleted" + " and made anew" * bool(topic)
            )
            inputs.append({"topic": name, "partitions": None, "lag": None})
            continue
        lag = 0
        for number in range(topic.partitions):
            start, end = starts[name, number], ends[name, number]
            progress = positions.get(Partition(place, number))
            if progress and progress.inputs_version >= stored.version:
                offset = progress.offset
            else:
                offset = max([start, *stored.starts[number : number + 1]])
            if offset < start:
                problems.append(
                    f"{start - offset:,} offsets of {name}[{number}] were deleted unread"
                )
            if offset > end:
                problems.append(f"{name}[{number}] was cut back from offset {offset} to {end}")
            if progress and progress.incomplete:
                problems.append(f"records of {name}[{number}] were lost; the output is incomplete")
            lag += max(end - max(offset, start), 0)
        inputs.append({"topic": name, "partitions": topic.partitions, "lag": lag})
    return inputs, sum((each.totals for each in positions.values()), Totals()), problems


def _read_state(
    cluster: Cluster, app: App, states: dict[int, PartitionState], problems: list[str]
) -> Tally[int | None]:
    """Returns the bytes of the records that have no tombstone, by counter id."""
    live: dict[tuple[int, bytes], tuple[int | None, int]] = {}
    damages: dict[int, str] = {}
    for message in read_to_end(
        cluster,
        app.state_topic,
        from_beginning(states),
        app.merge_group,
        lambda damage: damages.setdefault(damage.partition, str(damage)),
    ):
        at, key, value = message.partition() or 0, message.key() or b"", message.value()
        try:
            content = states[at].read(message.offset() or 0, key, value)
        except DataError as cause:
            damages.setdefault(at, unreadable(message, cause).cause)
            continue
        live.pop((at, key), None)
        if value is not None:
            owner = content.counter_id if isinstance(content, CounterCells) else None
            live[at, key] = owner, len(key) + len(value)
    problems += damages.values()
    for state in states.values():
        state.expire()
    sizes = Tally[int | None]()
    for owner, size in live.values():
        sizes[owner] += size
    return sizes


def _cells(stored: StoredCounter, states: list[PartitionState]) -> Description:
    store = states[0].stores[stored.name]
    panes, calendar = store.pane_sizes()[0], store.counter.calendar
    retained = final_until = None
    if calendar and panes.size:
        start, end = calendar.start_of(int(panes[0])), calendar.start_of(int(panes[-1]) + 1)
        retained = {"start": iso_time(start), "end": iso_time(end)}
        first_open = min(state.horizon(store.counter).first_open for state in states)
        final_until = iso_time(calendar.start_of(first_open)) if first_open > BEFORE_ALL else None
    return {"cells": store.size, "retained": retained, "final_until": final_until}


def _time(time_ms: int | None) -> str | None:
    return None if time_ms is None else iso_time(time_ms)
