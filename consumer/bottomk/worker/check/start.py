"""A worker's own start, on a cluster that takes no change, and what it would have done."""

import logging
from collections.abc import Iterator
from contextlib import closing

from bottomk.app.state_copy import StateCopy
from bottomk.app.stored_state import own_progress
from bottomk.counting.plan.counters import Plan
from bottomk.counting.query.counter_state import CounterStates
from bottomk.counting.results.records import iso_time
from bottomk.counting.state.manifest import Manifest
from bottomk.counting.state.progress import partitions_of
from bottomk.errors import LossError
from bottomk.kafka.cluster import Cluster
from bottomk.kafka.dry_run import DryRunCluster
from bottomk.kafka.errors import Denied
from bottomk.kafka.settings import ClientSettings
from bottomk.worker.check.trial import try_counters
from bottomk.worker.lifecycle import Decoders
from bottomk.worker.options import RunOptions
from bottomk.worker.startup.prepare import StartupState, prepare
from bottomk.worker.startup.state_access import DryRunState
from bottomk.worker.validator import AppValidator

log = logging.getLogger(__name__)


def check_start(settings: ClientSettings, options: RunOptions, plan: Plan) -> Iterator[str]:
    """The lines of a report. Raises the error that would stop the worker."""
    decoders, cluster = Decoders(options, plan), DryRunCluster(settings)
    access = DryRunState(cluster, options.app)
    startup = prepare(access, options, plan)
    manifest, found = startup.manifest, access.found
    for name, new in cluster.new_topics.items():
        size = f" with {new.partitions} partitions" * (new.partitions > 0)
        yield f"would create the topic {name!r}{size}"
    yield from _changes(found, startup, options)
    _check_acls(cluster, options, manifest)
    validator = AppValidator(cluster, options, startup)
    unread = cluster.retrying(lambda: _unread(cluster, options, startup, validator))
    if found and found.instance == manifest.instance:
        # A worker finds damaged state as it restores.
        with closing(StateCopy(cluster, options.app, accept_loss=options.accept_loss)) as state:
            yield from _expiries(state.read(lambda _: []), startup)
    yield f"would read {unread:,} waiting records of {', '.join(manifest.inputs)}"
    yield from try_counters(
        cluster, options, startup, decoders.of(startup.plan, manifest.is_legacy)
    )
    yield "The worker would start. Nothing was changed."


def _changes(found: Manifest | None, startup: StartupState, options: RunOptions) -> Iterator[str]:
    after, app = startup.manifest, f"the app {options.app.id!r}"
    before = found if found and found.instance == after.instance else None
    if before:
        yield f"would join {app}"
    else:
        yield f"would begin {app}" + " anew, since it has counted no key" * bool(found)
    old = {each.id: each.name for each in (before.counters if before else ())}
    new = {each.id: each.name for each in after.counters}
    for id in sorted(old.keys() - new.keys()):
        yield f"would discard the counter {old[id]!r} and its state"
    for id, name in new.items():
        kept = ", which the options do not name" * (name in startup.kept_counters)
        yield f"would {'go on with' if id in old else 'add'} the counter {name!r}{kept}"
    if before:
        for name in sorted(before.inputs.keys() ^ after.inputs.keys()):
            yield f"would {'add' if name in after.inputs else 'give up'} the input topic {name!r}"
        if before.version < after.version:
            yield f"would move the state to version {after.version}, which stops older workers"
        elif old != new:
            yield "would stop the workers that run with the old counters" + (
                ", unless they have --keep-counters" * (old.keys() <= new.keys())
            )
    if after.incomplete:
        yield "would mark the output as incomplete"


def _expiries(states: CounterStates, startup: StartupState) -> Iterator[str]:
    """Retention is not stored, so a shorter one shows only in what it would give up."""
    plan = startup.plan
    for counter in plan.counters:
        state = states.get(counter.name)
        if not (state and counter.calendar) or counter.name in startup.new_counters:
            continue
        lag = max((each.lag for each in plan.comparisons if each.b.name == counter.name), default=0)
        first = counter.lifetime.open_from(state.first_open).first_retained - lag
        if cells := state.store.size - state.store.count_in(first):
            before = iso_time(counter.calendar.start_of(first))
            yield f"would let {cells:,} cells of {counter.name!r} expire, from before {before}"


def _check_acls(cluster: DryRunCluster, options: RunOptions, manifest: Manifest) -> None:
    """Those that a worker would miss only once it joins and writes."""
    app = options.app
    written = filter(None, (app.state_topic, options.output, options.dead_letter))
    read = [*manifest.inputs, app.state_topic]
    read += [options.output] * (options.keep_results_ms is not None)
    needed = [
        *(("Read", "topic", name) for name in read),
        *(("Write", "topic", name) for name in written),
        *(("Read", "group", name) for name in (app.count_group, app.merge_group)),
    ]
    missing, unknown = list[str](), list[str]()
    for operation, resource, name in needed:
        try:
            is_allowed = cluster.allows(operation, resource, name)
        except Denied:
            is_allowed = False
        if not is_allowed:
            acl = f"{operation} on the {resource} {name!r}"
            (unknown if is_allowed is None else missing).append(acl)
    if missing:
        raise Denied(
            f"an ACL is missing. Allow {', and '.join(missing)}; docs/security.md lists all that "
            "is needed."
        )
    if unknown:
        log.warning(
            "not checked, as Kafka reports these ACLs only for what exists: %s", ", ".join(unknown)
        )


def _unread(
    cluster: Cluster, options: RunOptions, startup: StartupState, validator: AppValidator
) -> int:
    """Raises LossError if a partition no longer has the offset to resume from."""
    partitions = partitions_of(startup.layout)
    places = list(map(validator.place, partitions))
    committed = cluster.commits(options.app.count_group, places)
    commits = startup.recovered | own_progress(startup.manifest, committed)
    starts, ends, unread = cluster.starts(places), cluster.ends(places), 0
    for partition, place in zip(partitions, places, strict=True):
        offset, _, loss = validator.resumption(partition, commits, starts[place], ends[place])
        if loss and not options.accept_loss:
            raise LossError(loss)
        if loss:
            log.warning("%s; the output would be incomplete", loss)
        unread += ends[place] - offset
    return unread
